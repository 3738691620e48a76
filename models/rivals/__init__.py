"""The models that the papers compete with."""
