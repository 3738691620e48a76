"""The kernels of Wishart-RCOV."""
