"""The sampler of dynamic factor SV."""
