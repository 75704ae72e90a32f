"""The default test: a studentised statistic, and a null model that needs no tuning."""
