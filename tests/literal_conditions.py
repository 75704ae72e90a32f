"""Slow transcriptions of docs/method.md and docs/pipelines.md, sharing no code with the package.

Everything is in the user's units. `beta` is (β_0, ..., β_p, γ), and t is a frequency.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from math import factorial, perm

import numpy as np
from numpy.polynomial import Polynomial
from scipy import integrate, linalg, stats

SCALES, SHARES = (0.7, 1.5, 8), (0.55, 0.15, 0.3)


# The error laws. `corrections` returns c_0(t) to c_order(t), the Taylor coefficients in s of
# E exp(itU) / E exp((it + s)U), for all rows or for each.


def reciprocal_power(series, power):
    """The Taylor coefficients of series(s)^-power, by the binomial theorem. series[0] is 1."""
    rest, term, total = np.r_[0, series[1:]], np.eye(len(series))[0], 0
    for k in range(len(series)):
        total = total + term
        term = np.convolve(term, rest)[: len(series)] * (-power - k) / (k + 1)
    return total


@dataclass(frozen=True)
class Normal:
    variance: np.ndarray
    kurtosis = 3

    def corrections(self, t, order):
        """exp(-v s²/2) times exp(-v its)."""
        v = self.variance
        return [
            sum(
                (-v / 2) ** k / factorial(k) * (-1j * t * v) ** (j - 2 * k) / factorial(j - 2 * k)
                for k in range(j // 2 + 1)
            )
            for j in range(order + 1)
        ]


@dataclass(frozen=True)
class Laplace:
    variance: np.ndarray
    kurtosis = 6

    def corrections(self, t, order):
        """1 - b²(it + s)², which is divided by 1 + b²t² unless each row has its own b."""
        b2 = self.variance / 2
        divisor = 1 if np.ndim(b2) else 1 + b2 * t**2
        series = [1 + b2 * t**2, -2j * t * b2, -b2, *[0] * order]
        return [c / divisor for c in series[: order + 1]]


@dataclass(frozen=True)
class Empirical:
    """U takes `values` with probabilities `mass`; or has `power` times their cumulants."""

    values: np.ndarray
    mass: np.ndarray
    power: float = 1

    @property
    def centred(self):
        return self.values - np.average(self.values, weights=self.mass)

    @property
    def variance(self):
        return self.power * np.average(self.centred**2, weights=self.mass)

    def corrections(self, t, order):
        u = self.centred
        tilted = self.mass * np.exp(1j * t * u)
        series = np.array([tilted @ u**j / factorial(j) for j in range(order + 1)])
        return reciprocal_power(series / series[0], self.power)


class Biased(Empirical):
    """The same, whose corrections also undo its mean."""

    def corrections(self, t, order):
        mean = np.average(self.values, weights=self.mass)
        shift = [(-mean) ** j / factorial(j) for j in range(order + 1)]
        return np.convolve(super().corrections(t, order), shift)[: order + 1]


@dataclass(frozen=True)
class Data:
    """A sample. `z` has a column for each covariate, and `weights` have mean 1.

    An estimated law is `estimate(mass)`, where `mass` counts each of its `n_sources`
    independent sources: the rows themselves if `from_rows`, or else a validation study.
    """

    w: np.ndarray
    y: np.ndarray
    z: np.ndarray
    law: object
    y_sd: np.ndarray = 0.0
    xy_covariance: np.ndarray = 0.0
    weights: np.ndarray = 1.0
    estimate: object = None
    n_sources: int = 0
    from_rows: bool = False
    repeats: float = np.inf  # the degrees of freedom of a variance from replicates

    @property
    def n(self):
        return len(self.w)

    @property
    def x_sd(self):
        return np.sqrt(self.w.var() - np.mean(self.law.variance))

    def with_estimate(self, estimate, n_sources, from_rows):
        law = estimate(np.ones(n_sources))
        return replace(self, law=law, estimate=estimate, n_sources=n_sources, from_rows=from_rows)


def with_reliability(data, shape, reliability):
    def estimate(mass):
        return shape((1 - reliability) * np.cov(data.w, aweights=mass, ddof=0))

    return data.with_estimate(estimate, data.n, from_rows=True)


def with_normal_replicates(data, readings):
    """The pooled variance within rows, over each row's number of readings."""
    count = np.sum(~np.isnan(readings), axis=1)
    squares = np.nansum((readings - data.w[:, None]) ** 2, axis=1)

    def estimate(mass):
        return Normal(mass @ squares / (mass @ (count - 1)) / count)

    return replace(data.with_estimate(estimate, data.n, from_rows=True), repeats=np.sum(count - 1))


def with_differences(data, readings):
    """Section 5. The mean of m readings has m/2 times the cumulants of a difference over m."""
    m = readings.shape[1]
    differences = np.concatenate([a - b for a, b in combinations(readings.T, 2)])
    values = np.r_[differences, -differences] / m

    def estimate(mass):
        return Empirical(values, np.tile(mass, m * (m - 1)), m / 2)

    return data.with_estimate(estimate, data.n, from_rows=True)


def with_samples(data, samples):
    """The samples' own law, with its mean, and Bessel's variance. Student's t widens its shape."""
    size, z = len(samples), stats.zscore(samples)
    values = samples.mean() + z * samples.std(ddof=1)
    widening = stats.t.ppf(0.975, size / 7) / stats.norm.ppf(0.975)

    def estimate(mass):
        of_mean = mass.mean() + z * np.mean(z * mass)
        return Biased(values, of_mean + widening * (mass - of_mean))

    return data.with_estimate(estimate, size, from_rows=False)


# Unbiased corrected powers.


def powers(data, order, t=0.0):
    """Column k is Σ_j c_j(t) times the j-th derivative of W^k: the corrected power for X^k."""
    c, plain = data.law.corrections(t, order), np.vander(data.w, order + 1, increasing=True).T
    columns = [
        sum(c[j] * perm(k, j) * plain[k - j] for j in range(k + 1)) for k in range(order + 1)
    ]
    return np.transpose(columns)


def corrected_powers(data, degree, t):
    """Each row's weight times its corrected powers for (1, X, ..., X^p, Z, Y) at frequency t."""
    x = powers(data, degree, t)
    y = x[:, 0] * data.y - 1j * t * data.xy_covariance
    return np.column_stack([x, x[:, :1] * data.z, y]) * np.reshape(data.weights, (-1, 1))


def law_influence(data, function, step=1e-5):
    """How `function(data)` moves for each further count of each source of the law.

    A law of known shape has one parameter, so the chain rule spares all but one evaluation.
    """
    laws = [data.estimate(1 + step * unit) for unit in np.eye(data.n_sources)]
    at = function(data)
    if isinstance(data.law, Empirical):
        return np.array([function(replace(data, law=law)) - at for law in laws]) / step
    variance = data.law.variance
    by_log_variance = function(replace(data, law=type(data.law)(variance * (1 + step / 100)))) - at
    changes = [np.mean(law.variance) / np.mean(variance) - 1 for law in laws]
    return np.outer(changes, by_log_variance) / (step * step / 100)


def lacking_variance(repeats):
    """What the relative variance of s² needs, for 1.96 of its sds to reach s²'s upper 95% limit."""
    limit = repeats / stats.chi2.ppf(0.05, repeats)
    return max(((limit - 1) / stats.norm.ppf(0.975)) ** 2 - 2 / repeats, 0)


def of_few_repeats(data, function, step=1e-3):
    """The further move of `function(data)` that allows for that: one row, or none."""
    if np.isinf(data.repeats):
        return np.empty((0, len(function(data))))
    moved = function(replace(data, law=Normal(data.law.variance * (1 + step))))
    return (moved - function(data))[None] * np.sqrt(lacking_variance(data.repeats)) / step


def covariance_of_mean(data, terms):
    """The covariance, about zero, of the mean over rows of `terms(data)`."""
    parts = terms(data) / data.n
    if data.estimate is not None:
        influence = law_influence(data, lambda moved: terms(moved).mean(axis=0))
        parts = parts + influence if data.from_rows else np.vstack([parts, influence])
        parts = np.vstack([parts, of_few_repeats(data, lambda moved: terms(moved).mean(axis=0))])
    return parts.T @ parts


# Equation (4).


def moment_products(data, degree):
    """Each row's unbiased estimate of v vᵀ, where v is (1, X, ..., X^p, Z, Y)."""
    x = powers(data, 2 * degree).real
    v = np.column_stack([x[:, : degree + 1], data.z, data.y])
    products = v[:, :, None] * v[:, None, :]
    for j in range(degree + 1):
        products[:, j, : degree + 1] = x[:, j : j + degree + 1]
        if j:
            products[:, j, -1] -= j * x[:, j - 1] * data.xy_covariance
            products[:, -1, j] = products[:, j, -1]
    return products * np.reshape(data.weights, (-1, 1, 1))


def moment_estimate(data, degree):
    m = moment_products(data, degree).mean(axis=0)
    return np.linalg.solve(m[:-1, :-1], m[:-1, -1])


def moment_terms(data, degree, beta):
    return moment_products(data, degree)[:, :-1] @ np.r_[-beta, 1]


def moment_fit(data, degree):
    """The estimate and its sandwich."""
    beta = moment_estimate(data, degree)
    bread = np.linalg.inv(moment_products(data, degree).mean(axis=0)[:-1, :-1])
    meat = covariance_of_mean(data, lambda moved: moment_terms(moved, degree, beta))
    return beta, bread @ meat @ bread


def squared_errors(data, degree, beta):
    """Each row's weight times its unbiased estimate of (Y - g(X) - Z·γ)²."""
    return moment_products(data, degree) @ np.r_[-beta, 1] @ np.r_[-beta, 1]


def residual_variance(data, degree, beta):
    return np.mean(squared_errors(data, degree, beta) - data.weights * data.y_sd**2)


def inverse_variance(data, degree):
    """The data with weights 1 / (var(residual) E t_p(W)²), as if X and U were normal."""
    v, x = data.law.variance, stats.norm(data.w.mean(), data.x_sd)

    def mean(polynomial):
        return sum(c * x.moment(k) for k, c in enumerate(polynomial.coef))

    for _ in range(2):
        beta = moment_estimate(data, degree)
        g = Polynomial(beta[: degree + 1])
        scatter = residual_variance(data, degree, beta)
        from_x = sum(v**j * mean(g.deriv(j) ** 2) / factorial(j) for j in (1, 2))
        variance = scatter + data.y_sd**2 + from_x - 2 * mean(g.deriv()) * data.xy_covariance
        weights = 1 / (variance * (1 + v / data.x_sd**2) ** degree)
        data = replace(data, weights=weights / weights.mean())
    return data


def headroom(data, degree):
    """The smallest positive root ρ of det(G - ρV) = 0, with Y among the columns."""
    v = corrected_powers(data, degree, 0.0).real
    naive = v.T @ v / data.n
    excess = naive - moment_products(data, degree).mean(axis=0)
    return 1 / linalg.eigh(excess, naive, eigvals_only=True)[-1]


def least_headroom(data, degree):
    """The ρ under which chance no longer explains the shortfall at this degree."""
    top = powers(replace(data, w=data.w - data.w.mean()), degree).real[:, -1]
    tails = np.mean(top**2) / stats.norm(scale=data.w.std()).moment(2 * degree)
    return min(0.9, np.exp(-7 * 2.1 ** (degree - 1) * max(tails, 1) / np.sqrt(data.n)))


def score(data, degree, beta, covariance, n_fitted):
    """1 - (E + f V log(n) / 5) / var Y."""
    design = np.column_stack([powers(data, degree).real, data.z])
    readings = np.column_stack([np.vander(data.w, degree + 1, increasing=True), data.z])
    e = max(squared_errors(data, degree, beta).mean(), 0)
    v = np.mean(np.sum(readings @ covariance * readings, axis=1))
    f = max(1 - e / np.mean((data.y - design @ beta) ** 2), 0)
    return 1 - (e + f * v * np.log(n_fitted) / 5) / data.y.var()


def tube_length(covariance):
    """The length of the path of the curve's standardised error, as x runs over the line."""
    root, k = np.linalg.cholesky(covariance), np.arange(len(covariance))

    def speed(x):
        a, da = x**k @ root, (k * x ** np.maximum(k - 1, 0)) @ root
        return np.linalg.norm(da - a * (a @ da) / (a @ a)) / np.linalg.norm(a)

    return integrate.quad(speed, -np.inf, np.inf, limit=200)[0]


def paper_misfit(data, degree, t):
    """f(t) (ψ(t) - φ(t)) of equation (6) at each t, at the estimate of equation (4)."""
    theta = np.r_[-moment_estimate(data, degree), 1]
    sums = [np.exp(1j * s * data.w) @ corrected_powers(data, degree, s) @ theta for s in t]
    return np.array(sums) / data.n


# The conditions at a few frequencies.


class Conditions:
    """The frequencies, weights and instruments that `data` fix, for it and for its resamples."""

    def __init__(self, data, degree):
        self.degree, self.n_low = degree, max(4, degree // 2 + 3)
        self.unit = np.sqrt(max(degree / 3, 1)) / data.x_sd
        steps = [*range(self.n_low), self.n_low + 2, self.n_low + 5, self.n_low + 8]
        self.frequencies = 0.6 * self.unit * np.array(steps)
        # Uncorrelated covariates of mean 0 and variance 1.
        self.instruments = np.linalg.qr(data.z - data.z.mean(axis=0))[0] * np.sqrt(data.n)

    def frequency_weights(self, scale, low_only=False):
        """A normal density times the width that each frequency stands for; they sum to 1."""
        t = self.frequencies
        widths = np.r_[t[1] / 2, (t[2:] - t[:-2]) / 2, t[-1] - t[-2]]
        weights = widths * stats.norm.pdf(t / (scale * self.unit))
        if low_only:
            weights[self.n_low :] = 0
        return weights / weights.sum()

    def weights(self, scale, low_only=False):
        """Of the covariates' conditions, then the cosines, then the sines."""
        by_frequency = self.frequency_weights(scale, low_only)
        return np.r_[np.ones(self.instruments.shape[1]), by_frequency, by_frequency]

    def columns(self, data):
        """Shape (rows, conditions, columns): times (-β, 1), these are the rows' terms."""
        waves = np.stack(
            [
                np.exp(1j * t * data.w)[:, None] * corrected_powers(data, self.degree, t)
                for t in self.frequencies
            ],
            axis=1,
        )
        by_covariate = self.instruments[:, :, None] * waves[:, :1].real
        return np.concatenate([by_covariate, waves.real, waves.imag], axis=1)

    def terms(self, data, beta):
        return self.columns(data) @ np.r_[-beta, 1]

    def pilot(self, columns):
        """The β that minimises T(β) over its own expected noise, under the weight of sd 1.5.

        In that noise, a covariate's condition counts as one more at frequency zero.
        """
        weights, k = self.weights(1.5), self.instruments.shape[1]
        mean = columns.mean(axis=0)
        signal = mean.T @ (weights[:, None] * mean)
        weights[k] += k
        parts = (columns[:, k:] * np.sqrt(weights[k:, None])).reshape(-1, mean.shape[1])
        theta = linalg.eigh(signal, parts.T @ parts)[1][:, 0]
        return -theta[:-1] / theta[-1]

    def at_pilot(self, data):
        """The pilot, the terms' mean there, its fall with each coefficient, and its covariance."""
        columns = self.columns(data)
        beta, means = self.pilot(columns), columns.mean(axis=0)
        covariance = covariance_of_mean(data, lambda moved: self.terms(moved, beta))
        return beta, means @ np.r_[-beta, 1], means[:, :-1], covariance


def fourier_weight(conditions, covariance, n):
    root = np.diag(np.sqrt(conditions.weights(1.3)))
    scaled = root @ covariance @ root
    return root @ np.linalg.inv(scaled + 10 * np.trace(scaled) / n * np.eye(len(root))) @ root


def fourier_fit(data, degree):
    """Generalised least squares on the conditions, with a ridge; and its sandwich."""
    conditions = Conditions(data, degree)
    pilot, mean, slope, covariance = conditions.at_pilot(data)
    weight = fourier_weight(conditions, covariance, data.n)
    gain = np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    return pilot + gain @ mean, gain @ covariance @ gain.T


def fourier_allowance(data, degree):
    """What the default adds to that sandwich: for the gap to (4), and for weak conditions."""
    conditions = Conditions(data, degree)
    _, _, slope, covariance = conditions.at_pilot(data)
    weight, rows = (
        fourier_weight(conditions, covariance, data.n),
        conditions.columns(data)[..., :-1],
    )
    own = sum(row.T @ weight @ row for row in rows) / data.n**2
    power = 3 * data.x_sd**2 / data.w.var()
    fractions, directions = linalg.eigh(own, slope.T @ weight @ slope)
    lost = directions @ np.diag(np.minimum(fractions, 1) ** power) @ np.linalg.inv(directions)

    (beta, sandwich), terms = (
        moment_fit(data, degree),
        corrected_powers(data, degree, 0.0).real[:, :-1],
    )
    true = moment_products(data, degree).mean(axis=0)[:-1, :-1]
    unreliability = 1 - linalg.eigh(true, terms.T @ terms / data.n, eigvals_only=True)[0]
    readings = np.column_stack([np.vander(data.w, degree + 1, increasing=True), data.z])
    gap, correction = (
        beta - fourier_fit(data, degree)[0],
        beta - np.linalg.lstsq(readings, data.y)[0],
    )
    unknown = np.outer(correction, correction) + unreliability**2 * sandwich
    return 1.5 * np.outer(gap, gap), lost @ unknown @ lost.T


class AdaptiveStatistic:
    """The statistic of a sample, and of its resamples."""

    def __init__(self, data, degree):
        data = replace(data, repeats=np.inf)  # Only intervals allow for few.
        self.conditions = Conditions(data, degree)
        self.weights = [self.conditions.weights(s, low_only=s < 8) for s in SCALES]
        self.pilot, *observed = self.conditions.at_pilot(data)
        self.studentise(*observed)

    def studentise(self, mean, slope, covariance):
        self.mean, self.slope, self.covariance = mean, slope, covariance
        left = [p @ self.covariance @ p.T for p in self.projections(self.slope)]
        self.traces = np.array([np.trace(c) for c in left])
        self.freedom = np.array([np.trace(c) ** 2 / np.trace(c @ c) for c in left])
        self.observed = self.combine(self.minima(self.mean, self.slope) / self.traces)

    def projections(self, slope):
        """At each scale, the map from a mean to its weighted residual once β is fitted."""
        for weights in self.weights:
            root = np.diag(np.sqrt(weights))
            yield root - root @ slope @ np.linalg.pinv(root @ slope) @ root

    def minima(self, means, slope):
        """The minimum of T(β) at each scale, along the last axis."""
        return np.stack([np.sum((means @ p.T) ** 2, axis=-1) for p in self.projections(slope)], -1)

    def combine(self, ratios):
        """Minus the log of the harmonic mean of Wilson and Hilferty's chi-square p-values."""
        variance = 2 / (9 * self.freedom)
        log_p = stats.norm.logsf((np.cbrt(ratios) - (1 - variance)) / np.sqrt(variance))
        return np.logaddexp.reduce(np.log(SHARES) - log_p, axis=-1)

    def of_conditions(self, means, slope, covariance, power):
        """The statistic of a resample that is divided by its own trace to this `power`."""
        traces = np.array([np.trace(p @ covariance @ p.T) for p in self.projections(slope)])
        # At the finest scale, the fit is taken to absorb the share that it does in the sample.
        whole = self.weights[-1] @ covariance.diagonal()
        traces[-1] = whole * self.traces[-1] / (self.weights[-1] @ self.covariance.diagonal())
        divisors = traces**power * self.traces ** (1 - power)
        return self.combine(self.minima(means, slope) / divisors)

    def of_resample(self, resample, power):
        return self.of_conditions(*self.conditions.at_pilot(resample)[1:], power)

    def multiplier_draws(self, n_rows, size, rng):
        centred = self.covariance - np.outer(self.mean, self.mean) / n_rows
        means = rng.multivariate_normal(0 * self.mean, centred, size, method="eigh")
        return self.combine(self.minima(means, self.slope) / self.traces)
