"""The kernels of the structured correlation models."""
