"""The paper's laws for ε: equation (10), and the laws that match its moments (section 3.2)."""

from functools import partial
from itertools import accumulate
from math import comb

import numpy as np

from ..._errors.stand_ins import StandIns
from ..._kernels.draws import standard_normal
from ..._model.rows import Rows
from ..._typing import Array
from ..resamplers import NoiseLaw

WILD_LAWS = ("auto", "normal", "skewed", "three-point", "t")


def mean_powers(rows: Rows, order: int) -> Array:
    """Return the estimates of E X^0 to E X^order: the paper's b_j, equation (3)."""
    stand_ins = StandIns(rows.law, order)
    sums = [stand_ins.powers(block.w, block.law).sum(axis=1) for block in rows.blocks()]
    return np.sum(sums, axis=0) / len(rows)


def noise_moments(rows: Rows, coef: Array, degree: int) -> Array:
    """Return the estimates of E ε^0 to E ε^4 by the recursion (10): the paper's ω_r."""
    curve = coef[: degree + 1]
    y = rows.y - coef[degree + 1 :] @ rows.z
    x_moments = mean_powers(rows, 4 * degree)
    powers = accumulate([curve] * 4, np.convolve, initial=np.ones(1))
    curve_moments = [power @ x_moments[: len(power)] for power in powers]
    moments = [1.0, 0.0]
    for r in range(2, 5):
        known = sum(comb(r, s) * moments[s] * curve_moments[r - s] for s in range(r))
        moments.append(np.mean(y**r) - known)
    return np.array(moments)


def wild_law(name: str, moments: Array, floor: float) -> tuple[str, float, NoiseLaw]:
    """Return the law that can be used, its sd, and draws from it with unit variance.

    The estimated moments need not be those of any law. A variance under `floor` is raised to
    it, and a law that cannot match the higher moments gives way to the normal.
    """
    sd = float(np.sqrt(max(moments[2], floor)))
    skewness, kurtosis = moments[3] / sd**3, moments[4] / sd**4
    if moments[2] > floor:
        if name == "skewed":
            chance = (1 - skewness / np.hypot(2, skewness)) / 2
            if 1e-6 < chance < 1 - 1e-6:
                return name, sd, partial(_two_point, chance)
        if name in ("three-point", "auto") and kurtosis >= 1:
            return "three-point", sd, partial(_three_point, 1 / kurtosis)
        if name == "t" and kurtosis > 3:
            return name, sd, partial(_student, 4 + 6 / (kurtosis - 3))
    return "normal", sd, standard_normal


def _two_point(chance: float, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return ((rng.random(shape) < chance) - chance) / np.sqrt(chance * (1 - chance))


def _three_point(chance: float, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Draw from equation (13), where `chance` is π."""
    uniform = rng.random(shape)
    sign = (uniform < chance / 2).view(np.int8) - (uniform >= 1 - chance / 2).view(np.int8)
    return np.multiply(sign, chance**-0.5, out=uniform)


def _student(degrees: float, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return rng.standard_t(degrees, shape) * np.sqrt(1 - 2 / degrees)
