"""Layer 6: jobs that are built from the estimators."""
