"""The conditions of equation (6), which the tests use too, and their estimator."""
