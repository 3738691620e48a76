"""Bayesian models for covariance matrices that change over time."""
