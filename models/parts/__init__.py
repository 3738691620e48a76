"""Distributions, priors and recursions that several families share."""
