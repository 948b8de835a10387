"""What every result has: the protocol, parameters, notes and summaries."""
