"""Steps a network on a CUDA device: a kernel for each population, and the kernels that connect them."""
