"""Triton kernels for GPUs. Only torch's CUDA builds bring Triton, so these modules are imported on first use."""
