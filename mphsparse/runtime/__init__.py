"""Array types, the memory guard, threads, the answer to Ctrl-C and the progress bar."""
