"""Covariances, degrees of freedom and intervals, from the scores of any estimator."""
