"""A penalised spline in the true x, by regression calibration."""
