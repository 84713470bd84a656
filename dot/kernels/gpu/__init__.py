"""The CUDA kernels, and their launches. CuPy is imported on first use."""
