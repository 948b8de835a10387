"""Array types, the memory guard, the thread pool and the progress bar."""
