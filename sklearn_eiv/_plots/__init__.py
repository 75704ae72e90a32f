"""Displays, in the manner of scikit-learn. matplotlib is imported only to draw."""
