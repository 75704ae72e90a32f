"""The scikit-learn estimators, which take in, delegate and store."""
