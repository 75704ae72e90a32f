"""Slow transcriptions of the paper's equations, which share no code with the package."""

from math import comb, factorial

import numpy as np
from numpy.polynomial import Polynomial
from scipy import integrate, stats


def error_moments(law, sd, order):
    """ν_0 to ν_order."""
    if law == "normal":
        return [stats.norm(scale=sd).moment(j) for j in range(order + 1)]
    return [0 if j % 2 else factorial(j) * (sd / np.sqrt(2)) ** j for j in range(order + 1)]


def p_recursion(x):
    """P_0 to P_j of section 2.1."""
    p = [1 / x[0]]
    for j in range(1, len(x)):
        p.append(-sum(comb(j, k) * x[j - k] * p[k] for k in range(j)) / x[0])
    return p


def equation_3(w, factor, nu):
    """b_j for `factor` 1, and B_j for `factor` Y."""
    p, a = p_recursion(nu), [np.mean(factor * w**j) for j in range(len(nu))]
    return [sum(comb(j, k) * a[j - k] * p[k] for k in range(j + 1)) for j in range(len(nu))]


def equation_4(w, y, degree, nu):
    b, big_b = equation_3(w, 1, nu), equation_3(w, y, nu)
    m = [[b[j + k] for k in range(degree + 1)] for j in range(degree + 1)]
    return np.linalg.solve(m, big_b[: degree + 1])


def characteristic(law, sd, t):
    return np.exp(-0.5 * (sd * t) ** 2) if law == "normal" else 1 / (1 + 0.5 * (sd * t) ** 2)


def reciprocal_derivatives(law, sd, order):
    """Functions for f(t) times each derivative of 1 / f(t)."""
    if law == "laplace":
        reciprocal = Polynomial([1, 0, sd**2 / 2])
        return [lambda t, j=j: reciprocal.deriv(j)(t) / reciprocal(t) for j in range(order + 1)]
    factors = [Polynomial([1])]
    for _ in range(order):
        factors.append(factors[-1].deriv() + Polynomial([0, sd**2]) * factors[-1])
    return factors


def statistic(w, y, degree, law, sd, weight_sd=None):
    """S = T(β̂): equations (5) and (6), with Leibniz's rule for the derivatives."""
    weight_sd = weight_sd or 1 / np.sqrt(w.var() - sd**2)
    beta = equation_4(w, y, degree, error_moments(law, sd, 2 * degree))
    derivatives = reciprocal_derivatives(law, sd, degree)
    t = np.linspace(0, 9 * weight_sd, 40 + int(6 * np.ptp(w) * weight_sd) * 4)
    waves = np.exp(1j * np.outer(t, w))
    psi = waves @ y / len(w)
    phi = sum(
        beta[k]
        * (-1j) ** k
        * comb(k, j)
        * derivatives[j](t)
        * (waves @ (1j * w) ** (k - j))
        / len(w)
        for k in range(degree + 1)
        for j in range(k + 1)
    )
    return 2 * integrate.trapezoid(np.abs(psi - phi) ** 2 * stats.norm.pdf(t, scale=weight_sd), t)


def equation_7(w, x, bandwidth, law, sd):
    def integrand(t):
        kernel = (1 - (bandwidth * t) ** 2) ** 3
        return np.mean(np.sin(t * (x - w))) / t * kernel / characteristic(law, sd, t)

    return 0.5 + integrate.quad(integrand, 0, 1 / bandwidth, limit=500)[0] / np.pi


def equation_10(w, y, beta, nu):
    """ω_0 to ω_4, by the multinomial sum, for a quadratic."""
    b, omega = equation_3(w, 1, nu), [1, 0]
    for r in range(2, 5):
        total = 0
        for s in range(r):
            for t1 in range(r - s + 1):
                for t2 in range(r - s - t1 + 1):
                    powers = (r - s - t1 - t2, t1, t2)
                    ways = factorial(r) / np.prod([factorial(k) for k in (s, *powers)])
                    total += ways * omega[s] * np.prod(beta**powers) * b[t1 + 2 * t2]
        omega.append(np.mean(y**r) - total)
    return omega
