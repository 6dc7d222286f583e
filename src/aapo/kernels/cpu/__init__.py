"""The C kernels for CPUs, each with its Python binding."""
