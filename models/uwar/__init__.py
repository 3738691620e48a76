"""Uhlig's Wishart autoregression. model.py states it."""
