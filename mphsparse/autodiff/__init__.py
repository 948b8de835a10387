"""The tape on which quantities are written, and its exact derivatives."""
