"""What the user passes: the error statements, the code that reads input, and its judges."""
