"""The default covariance and its degrees of freedom as docs/method.md states them, with no care
for speed or for digits."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg


def leverages(terms, weights):
    return np.diag(terms @ np.linalg.solve(terms.T * weights @ terms, terms.T * weights))


def row_variances(slope, curvature, w, centre, w_variance, u_variance, e_variance, covariance=0):
    """The variance of Y - g(W), at one sd on each side of the expected midpoint of X and W."""
    shrinkage = w_variance / (w_variance + u_variance)
    middle = centre + (1 + shrinkage) / 2 * (w - centre)
    sd = np.sqrt(shrinkage * u_variance) / 2
    return np.mean(
        [
            e_variance
            - 2 * slope(x) * covariance
            + slope(x) ** 2 * u_variance
            + (curvature(x) * u_variance) ** 2 / 2
            for x in (middle - sd, middle + sd)
        ],
        axis=0,
    )


@dataclass(frozen=True)
class Shares:
    """`whole` is the covariance under the working model, and `own` each unit's part of it."""

    whole: np.ndarray
    own: np.ndarray
    most: float
    strata: np.ndarray
    excess_kurtosis: float = 0

    def law(self, contrasts):
        """The factor on W / k, and the degrees of freedom of its F. Contrasts are rows."""
        contrasts = np.atleast_2d(contrasts)
        k = len(contrasts)
        root = np.linalg.inv(linalg.sqrtm(contrasts @ self.whole @ contrasts.T)) @ contrasts
        shares = root @ self.own @ root.T

        def square(s):
            return (np.trace(s) ** 2 + np.trace(s @ s)) / (k * (k + 1))

        noise = 0
        for stratum in np.unique(self.strata):
            inside = shares[self.strata == stratum]
            units = square(inside.sum(axis=0)) / sum(map(square, inside))
            noise += square(inside.sum(axis=0)) / max(units - 1, 1)
        if noise < 1 / 3:
            noise = 1 / (3 + (1 / noise - 3) / (1 + self.excess_kurtosis / 2))
        own = np.trace(shares.sum(axis=0)) / k
        degrees = np.clip(1 / (noise + (1 - own**2) / self.most), 1, self.most)
        factor = 1 - (k - 1) / max(1 / noise, k)
        return factor, max(factor * degrees, 1)


def by_row(sandwich, gain, h, v, most, excess_kurtosis=0):
    """The covariance and the shares. Column i of `gain` is the derivative of β in row i's Y."""
    parts = np.einsum("ai,bi,i->iab", gain, gain, v)
    shares = Shares(parts.sum(axis=0), parts * (1 - h)[:, None, None], most, 0 * h, excess_kurtosis)
    return sandwich + np.tensordot(h, parts, 1), shares


def by_cluster(terms, clusters, strata):
    """The shares of the clusters, where all rows are alike. `strata` are the clusters'."""
    inverse, most = np.linalg.inv(terms.T @ terms), len(strata) - len(set(strata))
    grams = np.array([terms[clusters == k].T @ terms[clusters == k] for k in range(len(strata))])
    return Shares(inverse, inverse @ grams @ inverse, most, strata)
