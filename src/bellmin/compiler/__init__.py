"""One compiler from traced formulas to kernels, for vector CPUs and for CUDA. See `node`."""
