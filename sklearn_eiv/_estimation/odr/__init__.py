"""Least standardised distance: the lines of York and Deming, and the curve of ISO 6143."""
