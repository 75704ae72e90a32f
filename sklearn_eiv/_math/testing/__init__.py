"""The parts of the test of fit, and the three methods that are arranged from them."""
