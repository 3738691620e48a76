"""The models that the five papers compete with."""
