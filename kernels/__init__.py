"""Compiled numerics: arrays in, arrays out, no PyMC."""
