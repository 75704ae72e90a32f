"""Reads what the user passes into a checked sample. `read.py` is the way in."""
