"""Product models and latent classes (Haberman 1977)."""
