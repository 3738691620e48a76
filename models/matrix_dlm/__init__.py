"""The matrix dynamic linear model. model.py states it."""
