"""Reads the user's arguments into a checked sample. `training.read_sample` is the way in."""
