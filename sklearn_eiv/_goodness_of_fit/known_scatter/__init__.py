"""The tests for data whose bars and stated scatter are all the noise there is."""
