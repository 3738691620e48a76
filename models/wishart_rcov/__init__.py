"""Wishart-RCOV. model.py states it."""
