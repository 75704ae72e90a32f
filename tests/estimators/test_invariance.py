"""Shifts, units and row order change the answers only as they should."""

import numpy as np
import pytest
from answers import all_answers, assert_same
from hypothesis import example, given
from hypothesis import strategies as st

from sklearn_eiv import LaplaceError, NormalError, ReplicateError, SampledError, make_eiv_regression

SCALES = st.floats(-12, 30).map(lambda exponent: 10.0**exponent)
SHIFTS = st.floats(-1e4, 1e4)
SAMPLES = 0.35 * (np.random.default_rng(0).gamma(2, size=600) - 2)
BARS = np.random.default_rng(1).uniform(0.3, 0.7, 150)
STATEMENTS = {
    "normal": lambda scale: {"error": NormalError(sd=0.5 * scale)},
    "laplace": lambda scale: {"error": LaplaceError(var=0.25 * scale**2)},
    "reliability": lambda scale: {"error": NormalError(reliability=0.94)},
    "sample": lambda scale: {"error": SampledError(SAMPLES * scale)},
    "bars": lambda scale: {"x_sd": BARS * scale},
    "replicates": lambda scale: {"error": ReplicateError()},
}


def data(statement, seed):
    return make_eiv_regression(150, n_replicates=1 + (statement == "replicates"), random_state=seed)


@pytest.mark.filterwarnings("ignore:Replicate columns differ")
@given(st.sampled_from(list(STATEMENTS)), st.integers(0, 99), SHIFTS, SCALES, SHIFTS, SCALES)
@example("normal", 0, 2000, 1, 0, 1)
@example("laplace", 0, 2_460_000, 1, 0, 1)
@example("normal", 0, 1.7e9, 1, 0, 1)
@example("bars", 0, 1.7e9, 1, 1e9, 1)
@example("sample", 0, 0, 1e-12, 0, 1e30)
@example("replicates", 0, 0, 1e30, 0, 1e-12)
def test_shift_and_scale(statement, seed, x_shift, x_scale, y_shift, y_scale):
    X, y = data(statement, seed)
    maps = (x_shift * x_scale, x_scale), (y_shift * y_scale, y_scale)
    moved = all_answers(
        (X + x_shift) * x_scale,
        (y + y_shift) * y_scale,
        x_map=maps[0],
        y_map=maps[1],
        **STATEMENTS[statement](x_scale),
    )
    # A shift rounds the data themselves, by 1e-16 of its size.
    tolerance = 1e-6 + 1e-14 * max(abs(x_shift), abs(y_shift))
    assert_same(moved, all_answers(X, y, **STATEMENTS[statement](1)), tolerance)


def test_reflection():
    """The density is left out: equation (8) takes its running maximum from the left."""
    X, y = data("normal", 0)
    reflected = all_answers(-X, -y, SampledError(-SAMPLES), x_map=(0, -1), y_map=(0, -1))
    assert_same(
        reflected,
        all_answers(X, y, SampledError(SAMPLES)),
        1e-4,
        skip=("pvalue", "band", "density"),
    )


@pytest.mark.parametrize("statement", STATEMENTS)
def test_row_order(statement, rng):
    (X, y), order, arguments = data(statement, 0), rng.permutation(150), STATEMENTS[statement](1)
    X[::3, 1:] = np.nan
    expected = all_answers(X, y, **arguments)
    if statement == "bars":
        arguments = {"x_sd": BARS[order]}
    assert_same(
        all_answers(X[order], y[order], **arguments), expected, 1e-7, skip=("pvalue", "band")
    )
