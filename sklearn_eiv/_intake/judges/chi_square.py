"""Judges the error bars, and a stated scatter, by the size of the residuals."""

from collections.abc import Iterator

from scipy import special

from ..._estimation.fit import Fit, is_weighted
from ..._estimation.misfit import residuals
from ..._estimation.weighting import bars_differ_widely
from ..._kernels.algebra import total
from ..._warnings import MISFIT, TOO_LARGE, Doubt

# Tail chances under which a least χ² is too large or too small; together, 0.6% of clean samples.
_TAILS = (0.005, 0.001)
# Any other χ² has that law only roughly, so it must be further out, and by this factor.
_ROUGH_TAILS, _LEEWAY = (1e-4, 1e-4), 2.0


def about_chi_square(fit: Fit) -> Iterator[Doubt]:
    """Doubt a χ² that is too small; or too large, unless a scatter was fitted to the excess."""
    sample, chi_square = fit.sample, _chi_square(fit)
    if chi_square is None:
        return
    tails, leeway = _TAILS, 1.0
    if fit.solution.chi_square is None or not sample.is_random_sample or sample.variations:
        tails, leeway = _ROUGH_TAILS, max(_LEEWAY, 1 / max(sample.error.least_multiple, 1e-6))
    # Rows of unequal weight, or with one reading, are worth fewer.
    worth = sample.sampling.n_readings / sample.size
    degrees, effective = max(worth * sample.residual_degrees, 1), worth * chi_square
    is_large = special.chdtrc(degrees, effective / leeway) < tails[0]
    is_small = special.chdtr(degrees, effective * leeway) < tails[1] and chi_square > 1e-12
    found = f"χ² is {chi_square:.4g} on {sample.residual_degrees:.0f} degrees of freedom"
    if sample.scatter is None:
        if is_small:
            yield Doubt(
                f"The stated errors are too large for these data: with no scatter at all, {found}. "
                "Bars that are far too wide inflate the standard errors. They may be variances "
                "given as sds, or hold only up to a common factor.",
                TOO_LARGE,
            )
    elif is_large:
        yield Doubt(
            f"{found}, which contradicts the stated scatter: the points lie further from the curve "
            "than their errors allow, so the intervals are too narrow. Look at ResidualDisplay for "
            "an outlier or a bend, or leave scatter at None to estimate it.",
            MISFIT,
        )
    elif is_small:
        yield Doubt(
            f"{found}, which contradicts the stated scatter: the points lie closer to the curve "
            "than their errors allow. The bars may be too wide, or share a part that is common to "
            "all rows."
        )


def _chi_square(fit: Fit) -> float | None:
    """Return χ² with the stated scatter or with none; None where it could show nothing."""
    sample, solution = fit.sample, fit.solution
    if sample.residual_degrees <= 0:
        return None
    if sample.scatter is None:
        has_bars = sample.raw.y_sd is not None or not (
            sample.is_exact or solution.chi_square is None  # The moments judge x's error alone.
        )
        if not has_bars or solution.scatter.unbiased or solution.conflict:
            return None
    elif not is_weighted(fit.options) and bars_differ_widely(sample):
        return None  # The precise rows then lie far from the curve, through no fault of their bars.
    if solution.chi_square is not None:
        return solution.chi_square
    residual, sd = residuals(sample, fit.estimate)
    return float(total((residual / sd) ** 2, sample.raw.population))
