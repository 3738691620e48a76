"""Summaries, plots and the report. They know a model only through Spec and Fit."""
