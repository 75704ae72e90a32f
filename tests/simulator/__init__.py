"""Random combinations of the public options, with data that honour them and known coefficients.

Each axis of `Combination` is a table in `AXES`, so a new option is one more entry in one table.
A true value is centre + scale * t, where t has mean 0 and variance 1. The curves are in t.
"""
