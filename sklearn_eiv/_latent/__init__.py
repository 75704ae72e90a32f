"""The latent x: its distribution, and each row's posterior."""
