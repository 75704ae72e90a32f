"""Judges input and fits: what to refuse, what to warn of, and what to note."""
