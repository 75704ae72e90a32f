"""A whole study with jointly normal errors, by a route that the package does not take.

If the errors have covariance Σ, the mean of f(readings + iN) over N ~ N(0, Σ) is unbiased for
f(true values). So every corrected power here is a quadrature in complex numbers, with no algebra.
"""

from dataclasses import dataclass, replace
from itertools import product

import literal_conditions as literal
import numpy as np
from scipy import linalg


def normal_rule(*counts):
    """Gauss's nodes, of shape (nodes, dimensions), and probabilities for a standard normal."""
    nodes, weights = zip(*map(np.polynomial.hermite_e.hermegauss, counts), strict=True)
    chances = np.prod(list(product(*weights)), axis=1)
    return np.array(list(product(*nodes))), chances / chances.sum()


def design_covariance(parts, clusters=None, strata=None):
    """The covariance of the sum of the rows' parts, as in a textbook on surveys."""
    if clusters is None and strata is None:
        parts = parts - parts.mean(axis=0)
        return parts.T @ parts
    clusters = np.arange(len(parts)) if clusters is None else clusters
    strata = np.zeros(len(parts)) if strata is None else strata
    covariance = 0
    for stratum in np.unique(strata):
        inside = strata == stratum
        totals = [parts[inside & (clusters == k)].sum(axis=0) for k in np.unique(clusters[inside])]
        covariance = covariance + len(totals) * np.cov(np.transpose(totals))
    return covariance


@dataclass(frozen=True)
class Study:
    """The terms are 1, x, ..., x^p, z, v, and then x, ..., x^p times each of the first z.

    `errors` is each row's covariance of the errors in (x, v, Y). With `projected`, the z are no
    terms, and are taken out of each residual by least squares.
    """

    degree: int
    w: np.ndarray
    z: np.ndarray
    v: np.ndarray
    y: np.ndarray
    errors: np.ndarray
    n_interactions: int = 0
    survey_weight: np.ndarray = None
    clusters: np.ndarray = None
    strata: np.ndarray = None
    projected: bool = False

    @property
    def n(self):
        return len(self.w)

    @property
    def weights(self):
        given = np.ones(self.n) if self.survey_weight is None else self.survey_weight
        return given / given.mean()

    @property
    def x_sd(self):
        return np.sqrt(self.weights @ (self.centred(self.w) ** 2 - self.errors[:, 0, 0]) / self.n)

    @property
    def hat(self):
        z = self.centred(self.z)
        return z @ np.linalg.pinv(z.T * self.weights @ z, 1e-10) @ z.T * self.weights

    def centred(self, values):
        return values - self.weights @ values / self.n

    def scale(self, values):
        return np.sqrt(self.weights @ self.centred(values) ** 2 / self.n)

    def imagined(self, t=0.0):
        """The columns (terms, Y) at each node, (nodes, rows, columns), and the probabilities.

        The factor exp(-tN) of a wave moves the mean of N to -t times its covariance with U.
        """
        nodes, chances = normal_rule(*[self.degree + 1] * self.errors.shape[1])
        values, vectors = np.linalg.eigh(self.errors)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        noise = np.einsum("iab,kb->kia", root, nodes) - t * self.errors[:, 0]
        point = np.column_stack([self.w, self.v, self.y]) + 1j * noise
        x = point[..., :1] ** np.arange(self.degree + 1)
        z = np.broadcast_to(self.z, (len(nodes), *self.z.shape))
        products = [x[..., 1:] * z[..., k, None] for k in range(self.n_interactions)]
        z = z[..., :0] if self.projected else z
        return np.concatenate([x, z, point[..., 1:-1], *products, point[..., -1:]], -1), chances

    def corrected_powers(self, t=0.0):
        columns, chances = self.imagined(t)
        return np.tensordot(chances, columns, 1)

    def products(self):
        """Each row's unbiased estimate of the products of its columns."""
        columns, chances = self.imagined()
        return np.einsum("k,kia,kib->iab", chances, columns, columns, optimize=True).real

    def excess(self):
        """How far the products of a row's corrected powers overstate those."""
        t = self.corrected_powers().real
        return t[:, :, None] * t[:, None] - self.products()

    def covariance(self, parts):
        return design_covariance(parts, self.clusters, self.strata)

    def about_zero(self, parts):
        """The same for a sum whose mean is under test."""
        units = self.n if self.clusters is None else len(np.unique(self.clusters))
        return self.covariance(parts) + np.outer(parts.sum(axis=0), parts.sum(axis=0)) / units

    def moment_fit(self, allowance=False):
        """Equation (4), and each row's part in its error. The `allowance` is for the z."""
        products = self.products()
        if allowance:
            products = products + self.hat.diagonal()[:, None, None] * self.excess()
        products = products * self.weights[:, None, None]
        m = products.sum(axis=0)
        beta = np.linalg.solve(m[:-1, :-1], m[:-1, -1])
        return beta, products[:, :-1] @ np.r_[-beta, 1] @ np.linalg.inv(m[:-1, :-1])

    def with_error(self, factor):
        """The study with `factor` times the error in x."""
        scale = np.r_[factor, np.ones(self.errors.shape[1] - 1)]
        return replace(self, errors=self.errors * np.outer(scale, scale))


class Conditions(literal.Conditions):
    """One for each covariate; then every cosine and sine, alone and times each multiplier."""

    def __init__(self, study, degree, highest=np.inf):
        super().__init__(study, degree)
        step = min(self.frequencies[1], highest / (self.n_low - 1))
        self.unit *= step / self.frequencies[1]
        self.frequencies = self.frequencies * (step / self.frequencies[1])
        self.frequencies = self.frequencies[self.frequencies <= highest * (1 + 1e-12)]
        self.n_copies = 1 + study.n_interactions
        self.n_covariates = study.v.shape[1] + (0 if study.projected else study.z.shape[1])

    def weights(self, scale, low_only=False):
        by_frequency = self.frequency_weights(scale, low_only)
        return np.r_[np.ones(self.n_covariates), np.tile(by_frequency, 2 * self.n_copies)]

    def amplitudes(self, study):
        """Shape (rows, frequencies, columns)."""
        own = np.stack([study.corrected_powers(t) for t in self.frequencies], axis=1)
        if study.projected:
            hat = study.hat
            others = (hat - np.diag(hat.diagonal())) @ own[:, 0]
            own = (1 - hat.diagonal())[:, None, None] * own - others[:, None]
        return own * study.weights[:, None, None]

    def laid_out(self, study, at_zero, by_wave):
        z, c = study.centred(study.z), study.z[:, : study.n_interactions]
        z = z[:, :0] if study.projected else z
        if z.size:
            z = z @ np.linalg.inv(np.linalg.cholesky(z.T * study.weights @ z / study.n)).T
        covariates = np.c_[z, study.centred(study.v) / study.scale(study.v)]
        copies = np.c_[np.ones(study.n), study.centred(c) / study.scale(c)].T[..., None, None]
        parts = [part * copy for copy in copies for part in (by_wave.real, by_wave.imag)]
        return np.concatenate([covariates[..., None] * at_zero.real, *parts], axis=1)

    def waves(self, study):
        return np.exp(1j * np.outer(study.w, self.frequencies))[..., None]

    def columns(self, study):
        amplitudes, k = self.amplitudes(study), study.v.shape[1]
        columns = self.laid_out(study, amplitudes[:, :1], self.waves(study) * amplitudes)
        # A noisy covariate shares its error with its own row's residual.
        first = study.degree + 1 + self.n_covariates - k
        left = study.weights * (1 - study.hat.diagonal() if study.projected else 1)
        excess = study.excess()[:, first : first + k] / study.scale(study.v)[:, None]
        columns[:, self.n_covariates - k : self.n_covariates] -= left[:, None, None] * excess
        if study.projected:
            instruments = self.laid_out(study, np.ones((study.n, 1, 1)), self.waves(study))
            columns -= (study.hat @ instruments[..., 0])[..., None] * amplitudes[:, :1].real
        return columns

    def at_pilot(self, study):
        columns = self.columns(study)
        means, weights = columns.mean(axis=0), self.weights(1.5)
        by_frequency = self.n_copies * self.frequency_weights(1.5)
        by_frequency[0] += self.n_covariates
        amplitudes = self.amplitudes(study)
        noise = np.einsum("t,ita,itb->ab", by_frequency, amplitudes, amplitudes.conj()).real
        theta = linalg.eigh(means.T * weights @ means, noise)[1][:, 0]
        theta /= theta[-1]
        self.parts = columns @ theta / study.n
        return -theta[:-1], means @ theta, means[:, :-1], study.about_zero(self.parts)


def fourier_fit(study, highest=np.inf):
    """The estimate and its sandwich. The weights take the rows as independent."""
    conditions = Conditions(study, study.degree, highest)
    pilot, mean, slope, covariance = conditions.at_pilot(study)
    root = np.diag(np.sqrt(conditions.weights(1.3)))
    scaled = root @ conditions.parts.T @ conditions.parts @ root
    ridge = 10 * np.trace(scaled) / study.n * np.eye(len(mean))
    weight = root @ np.linalg.inv(scaled + ridge) @ root
    gain = np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    return pilot + gain @ mean, gain @ covariance @ gain.T


class Statistic(literal.AdaptiveStatistic):
    """The adaptive statistic of a study."""

    def __init__(self, study, highest=np.inf):
        self.conditions = Conditions(study, study.degree, highest)
        self.weights = [self.conditions.weights(s, low_only=s < 8) for s in literal.SCALES]
        self.pilot, *observed = self.conditions.at_pilot(study)
        self.studentise(*observed)

    def of_means(self, means):
        return self.combine(self.minima(means, self.slope) / self.traces)
