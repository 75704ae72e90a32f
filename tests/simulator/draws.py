"""Seeded draws of the combinations that a regressor accepts."""

import numpy as np

from simulator.combinations import AXES, Combination, simulate
from simulator.outcomes import fit


def is_refusal(error):
    return isinstance(error, ValueError) and any(w in str(error) for w in ("refuses", "needs"))


def is_accepted(combination):
    """Return whether the regressor takes a combination. Only a refusal by name counts as no."""
    if combination.is_misstated:
        return False
    try:
        fit(simulate(combination, np.random.default_rng(0), 200))
    except ValueError as error:
        if is_refusal(error):
            return False
        error.add_note(f"The combination: {combination}")
        raise
    return True


def candidates(seed, index, axes=AXES):
    """Yield combinations without end, refused or not."""
    rng = np.random.default_rng([seed, index])

    def pick(table):
        # A default takes half the draws, or few models would be as plain as most users' are.
        names = [name for name in table if name != ""]
        return (
            ""
            if not names or ("" in table and rng.random() < 0.5)
            else names[rng.integers(len(names))]
        )

    while True:
        yield Combination(**{axis: pick(table) for axis, table in axes.items()})


def draw(seed, index, axes=AXES):
    """Return a seed's combination of this index: its first candidate that is not refused."""
    return next(filter(is_accepted, candidates(seed, index, axes)))


# The spline has no argument for the other axes, which stay at their defaults.
SPLINE_AXES = ("error", "reliability", "degree", "design", "covariate", "y_bars")


def draw_for_spline(seed, index):
    """Return the same for the spline, which takes neither `xy_corr` nor `y_error`."""
    taken = (one for one in candidates(seed, index) if one.y_bars != "y_error")
    one = next(one for one in taken if one.error != "correlated bars")
    return Combination(**{axis: getattr(one, axis) for axis in SPLINE_AXES})
