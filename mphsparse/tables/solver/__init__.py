"""The iterations that maximize a table's likelihood under constraints. They work on arrays alone."""
