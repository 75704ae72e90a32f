"""The tests of fit. `resampling.py` says what each provides, and finds its p-value."""
