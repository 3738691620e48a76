"""PyMC distributions that the graphs need."""
