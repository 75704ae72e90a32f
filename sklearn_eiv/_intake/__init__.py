"""The only code that checks input or sees a DataFrame."""
