"""Layer 3: from what the user passed to one validated sample. No other layer checks data."""
