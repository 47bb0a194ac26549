"""C++ kernels for sequential inner loops, and the modules that call them."""
