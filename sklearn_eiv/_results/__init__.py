"""Frozen results in the units of the user, with their text and HTML."""
