"""Kernels of dynamic factor SV."""
