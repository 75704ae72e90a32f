"""Margins that follow from a test's own Monte Carlo error.

A test should fail by chance less than once in a thousand runs, so each comparison in it gets a
tenth of that or less.
"""

import re
from functools import wraps

import numpy as np
from scipy import stats

from sklearn_eiv import EIVWarning

LEVEL = 1e-4

# The checks that fire by chance, each on up to 0.5% of clean samples, or more if tails are heavy.
FALSE_ALARMS = (
    "χ² is .* contradicts the stated scatter",
    "The stated errors are too large for these data. with no scatter at all",
    "Replicate columns (differ in mean|disagree)",
    "The conditions of method='fourier' clearly disagree",
    "The samples of SampledError have mean",
    "The residuals are .* times as large as the errors allow",
    "The scatter (is skewed|has heavier tails)",
    "The fit by .* needs errors in x",
    "The sizes of the error bars follow x",
    "(W|y) has (an )?outlying value",
)


def beyond_chance(messages):
    """Return the warnings that are none of `FALSE_ALARMS`."""
    return [text for text in messages if not re.match("|".join(FALSE_ALARMS), text)]


def assert_near(found, expected, std_error, bias=0.0, degrees=np.inf):
    """Fail only if chance cannot explain the largest gap. `bias` is an approximation's own miss."""
    gaps = (np.abs(np.subtract(found, expected)) - bias) / std_error
    assert np.all(gaps < stats.t.isf(LEVEL / 2 / np.size(gaps), degrees)), (found, expected, gaps)


def assert_mean(draws, expected, bias=0.0):
    """The same for the mean of independent draws, along the first axis."""
    assert_near(np.mean(draws, axis=0), expected, stats.sem(draws), bias, len(draws) - 1)


def assert_rate(events, lowest, highest):
    """Fail only if chance cannot explain a rate outside the limits."""
    count, n = int(np.sum(events)), len(events)
    assert stats.binom.cdf(count, n, lowest) > LEVEL, count / n
    assert stats.binom.sf(count - 1, n, highest) > LEVEL, count / n


def spaced(rng, n, law=stats.norm):
    """Return n evenly spaced quantiles in a random order: a sample whose law is never unlucky."""
    return rng.permutation(law.ppf((np.arange(n) + 0.5) / n))


def first(draw, suits, tries=200):
    """Return the first sample that meets a test's premise. `suits` must not judge its claim."""
    for _ in range(tries):
        if suits(sample := draw()):
            return sample
    raise AssertionError(f"None of {tries} samples meets the premise.")


def two_samples(test):
    """Fail only if the test also fails on the next sample from its `rng`.

    It is for a yes or no that chance reverses at a known rate of 1% or less, such as a warning or
    a rejection. That rate is then squared, while a slip fails both times.
    """

    @wraps(test)
    def run(*, rng, **arguments):
        try:
            return test(rng=rng, **arguments)
        except (AssertionError, EIVWarning):
            return test(rng=rng, **arguments)

    return run
