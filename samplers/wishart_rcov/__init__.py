"""The blocks of the Wishart-RCOV sampler."""
