"""The model and its data: terms, units, sampling, and the rows themselves."""
