"""The latent Wishart models. model.py states them."""
