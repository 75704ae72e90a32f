"""The test of Hall and Ma (2007), to the letter."""
