"""The CPU back end: memory layout, tables and bytecode for the Cython kernels."""
