"""The result classes of table models, with their notes and summaries."""
