"""The law of the true x: deconvolved from the readings, or as each row's posterior."""
