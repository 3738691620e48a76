"""What follows from the draws of each model: paths, forecasts and checks."""
