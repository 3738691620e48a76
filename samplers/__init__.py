"""PyMC step methods, one block a file."""
