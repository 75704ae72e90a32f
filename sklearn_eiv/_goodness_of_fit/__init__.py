"""The tests of fit. `choice` picks a method, and `pvalue` runs it."""
