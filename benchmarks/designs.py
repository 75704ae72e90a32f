"""Simulation designs. Unless stated: X uniform on (-3, 4), ε standard normal, U normal, sd 1."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from sklearn_eiv import LaplaceError, NormalError

LINE = Polynomial([1, 1])
QUADRATIC = Polynomial([1, 1, 0.5])
CUBIC = Polynomial([1, 1, 0.3, -0.15])
X_SD = 7 / np.sqrt(12)


def uniform_x(rng, n):
    return rng.uniform(-3, 4, n)


def normal_x(rng, n):
    return rng.normal(0, 2, n)


def skewed_x(rng, n):
    return rng.gamma(2, 1.4, n)


def bimodal_x(rng, n):
    return rng.choice([-2, 2.5], n, p=[0.6, 0.4]) + rng.normal(0, 0.6, n)


def normal_noise(rng, x):
    return rng.standard_normal(len(x))


def skewed_noise(rng, x):
    return rng.standard_exponential(len(x)) - 1


def heavy_noise(rng, x):
    return rng.standard_t(3, len(x)) / np.sqrt(3)


def unequal_noise(rng, x):
    return (0.2 + 0.3 * x**2) * rng.standard_normal(len(x))


@dataclass(frozen=True)
class Design:
    curve: Callable
    degree: int
    draw_x: Callable = uniform_x
    draw_noise: Callable = normal_noise
    error_sd: float = 1.0
    laplace: bool = False
    covariates: bool = False
    misstated: object = None  # The error that the analyst states, where it is not the true one.

    @property
    def error(self):
        return self.misstated or (LaplaceError if self.laplace else NormalError)(sd=self.error_sd)

    def simulate(self, rng, n):
        """Return the matrix of W and any covariates, and Y."""
        x = self.draw_x(rng, n)
        u = rng.laplace(0, np.sqrt(0.5), n) if self.laplace else rng.standard_normal(n)
        w, y = x + self.error_sd * u, self.curve(x) + self.draw_noise(rng, x)
        if not self.covariates:
            return w[:, None], y
        measured, group = 0.5 * x + rng.standard_normal(n), x + rng.normal(0, 2, n) > 1
        return np.column_stack([w, measured, group]), y + measured - 2 * group


def sd_for(reliability):
    return X_SD * np.sqrt(1 / reliability - 1)


_line, _quadratic = Design(LINE, 1), Design(QUADRATIC, 2)
_laplace = {"laplace": True, "error_sd": np.sqrt(0.5)}

NULLS = {
    "paper-normal": _line,
    "paper-laplace": replace(_line, **_laplace),
    "skewed-x": replace(_line, draw_x=skewed_x),
    "unequal-noise": replace(_line, draw_noise=unequal_noise),
    "skewed-noise": replace(_line, draw_noise=skewed_noise),
    "quadratic": _quadratic,
    "quadratic-normal-x": replace(_quadratic, draw_x=normal_x),
    "cubic": Design(CUBIC, 3, error_sd=0.7),
    "cubic-laplace": Design(CUBIC, 3, **_laplace),
}

# No constant of the method was fitted to these.
FURTHER_NULLS = {
    "covariates": replace(_line, covariates=True),
    "quadratic-covariates": replace(_quadratic, covariates=True, error_sd=0.7),
    "bimodal-x": replace(_quadratic, draw_x=bimodal_x, error_sd=0.7),
    "heavy-tailed-x": replace(_line, draw_x=lambda rng, n: 1.5 * rng.standard_t(5, n)),
    "quadratic-skewed-x": replace(_quadratic, draw_x=skewed_x, error_sd=0.7),
    "heavy-tailed-noise": replace(_line, draw_noise=heavy_noise, error_sd=0.5),
    "reliability-0.6": replace(_line, error_sd=sd_for(0.6)),
    "quadratic-reliability-0.6": replace(_quadratic, error_sd=sd_for(0.6)),
    "reliability-0.99": replace(_quadratic, error_sd=sd_for(0.99)),
    "quadratic-unequal-noise": replace(_quadratic, draw_noise=unequal_noise, error_sd=0.5),
    "quartic": Design(CUBIC + Polynomial.basis(4) / 20, 4, error_sd=0.5),
    "tiny-noise": replace(_line, draw_noise=lambda rng, x: 1e-3 * normal_noise(rng, x)),
}

ALTERNATIVES = {
    "cosine-normal": Design(lambda x: LINE(x) + 1.5 * np.cos(x), 1),
    "cosine-laplace": Design(lambda x: LINE(x) + 1.5 * np.cos(x), 1, **_laplace),
    "ripple": Design(lambda x: LINE(x) + np.cos(3 * x), 1, laplace=True, error_sd=0.4),
    "kink": Design(lambda x: LINE(x) + 0.7 * np.abs(x), 1, draw_x=normal_x, error_sd=0.7),
    "missed-cubic": Design(CUBIC, 2, error_sd=0.7),
}

# A true line, with the error stated wrongly.
MISSTATED = {
    "sd stated 30% low": replace(_line, misstated=NormalError(sd=0.7)),
    "sd stated 20% high": replace(_line, misstated=NormalError(sd=1.2)),
    "Laplace stated as normal": replace(_line, laplace=True, misstated=NormalError(sd=1)),
    "normal stated as Laplace": replace(_line, misstated=LaplaceError(sd=1)),
}

GENTLE = {1: Polynomial([1, 1]), 2: Polynomial([1, 1, 0.03]), 3: Polynomial([1, 1, 0.03, 0.004])}


def calibration(rng, n, curve, bars, scatter=0.0):
    """Return X, y and their bars: x evenly from 1 to 10, and bars of 0.05 or of 1%."""
    x = np.linspace(1, 10, n)
    y = curve(x)
    x_sd, y_sd = (np.full(n, 0.05),) * 2 if bars == "equal" else (0.01 * x, 0.01 * y)
    readings = rng.normal(x, x_sd)[:, None], rng.normal(y, np.hypot(y_sd, scatter))
    return *readings, {"x_sd": x_sd, "y_sd": y_sd}


# In these a strong term is weakly determined, so holding it back costs most.
WEAK = {
    "quadratic-reliability-0.5": replace(_quadratic, error_sd=sd_for(0.5)),
    "steep-cubic": Design(Polynomial([1, -4, -0.75, 0.5]), 3),
}
DESIGNS = NULLS | FURTHER_NULLS | ALTERNATIVES | MISSTATED | WEAK
