"""numba loops over arrays, and the threads that run them."""
