"""Layer 1: laws of the measurement error U, and the public objects that name them."""
