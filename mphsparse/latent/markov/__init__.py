"""Latent Markov models: product models whose hidden cells are the paths of a chain of states."""
