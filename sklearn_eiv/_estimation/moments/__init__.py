"""Corrected moments: equations (3) and (4) of Hall and Ma (2007)."""
