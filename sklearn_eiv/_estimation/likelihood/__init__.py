"""The maximum of the likelihood, with limits and outliers as cases."""
