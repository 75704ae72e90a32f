"""Layer 5: the scikit-learn estimators. They take in, delegate, convert and store."""
