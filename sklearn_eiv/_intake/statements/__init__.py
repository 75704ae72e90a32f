"""The public ways to say what the error is."""
