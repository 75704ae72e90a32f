"""The estimators, in NumPy, on centred and scaled data.

The last axis runs over rows. Where the data and a block of resamples share a formula, the axis
before it runs over the resamples. θ = (-β, 1) turns a row's terms and its Y into its residual.
"""
