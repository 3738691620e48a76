"""What all models share: Spec, Fit, Forecast and saving."""
