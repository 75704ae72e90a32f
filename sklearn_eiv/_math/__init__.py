"""Layer 2: the mathematics, in NumPy, on centred and scaled data.

The last axis runs over rows. Where the data and a block of resamples share a formula,
a leading axis runs over the resamples.

Coefficients are ordered (β_0, ..., β_p, γ): the polynomial, then the covariates.
"""
