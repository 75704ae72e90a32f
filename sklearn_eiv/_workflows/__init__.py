"""Jobs that are made of several fits or tests."""
