"""The statistic S of equations (5) and (6)."""

import numpy as np

from ..._laws.estimation import NUDGE
from ..._typing import Array
from ..basis import Basis, Workspace, products
from ..moments import MomentEquations, solve
from ..sample import Rows, Sample
from ..waves import binned_transform, waves
from .resamplers import covariance_root

# The binned statistic is refined until halving the bins moves it by less than this share.
_BINNING_TOLERANCE = 3e-3
_MAX_BINS = 2**18


class PaperStatistic:
    """T(β) at the estimate of equation (4), for a normal weight w with sd `weight_sd`.

    The integral is a sum over equally spaced frequencies, which is exact but for aliasing:
    rows a whole period apart look like neighbours. So the period is `span`, the range that
    W may cover, plus the distance over which two rows interact.
    """

    dtype = np.float64

    def __init__(
        self,
        sample: Sample,
        template: Rows,
        coef: Array,
        degree: int,
        weight_sd: float,
        span: float,
    ) -> None:
        reach = (6 + np.sqrt(2 * degree)) / weight_sd + 8 * np.sqrt(np.max(template.law.variance))
        self._step = 2 * np.pi / (span + reach)
        count = int(np.ceil(weight_sd * (6 + np.sqrt(2 * degree)) / self._step)) + 1
        self.frequencies = self._step * np.arange(count)
        density = np.exp(-0.5 * (self.frequencies / weight_sd) ** 2) / np.sqrt(2 * np.pi)
        # Negative frequencies give the conjugates, so each positive one counts twice.
        self._weights = 2 * self._step / weight_sd * density
        self._weights[0] /= 2
        self._equations = MomentEquations(template, degree)
        self._basis = Basis(template, degree, self.frequencies)
        self.n_bins = 2 ** int(np.ceil(np.log2(6 * count)))
        misfit, self._law_noise = self._observe(sample, coef, degree)
        self.observed = float(np.abs(misfit) ** 2 @ self._weights)

    def of_resamples(self, rows: Rows, rng: np.random.Generator, work: Workspace) -> Array:
        misfit = self._binned_misfit(rows, self.n_bins, work)
        misfit += rng.standard_normal((len(misfit), len(self._law_noise))) @ self._law_noise
        return np.abs(misfit) ** 2 @ self._weights

    def refine(self, pilot: Rows) -> None:
        """Double the number of bins until the statistics of some `pilot` resamples settle."""
        work = Workspace()
        coarse = np.abs(self._binned_misfit(pilot, self.n_bins, work)) ** 2 @ self._weights
        while self.n_bins < _MAX_BINS:
            fine = np.abs(self._binned_misfit(pilot, 2 * self.n_bins, work)) ** 2 @ self._weights
            if np.mean(np.abs(coarse - fine) / np.maximum(fine, 1e-300)) < _BINNING_TOLERANCE:
                return
            self.n_bins, coarse = 2 * self.n_bins, fine

    def _binned_misfit(self, rows: Rows, n_bins: int, work: Workspace) -> Array:
        theta = _residual_direction(self._equations, self._equations.sums(rows, work))
        table = self._basis.table
        transform = sum(
            binned_transform(
                block.w, _weighted(self._basis, block, work), self._step, len(table), n_bins
            )
            for block in rows.blocks(max(16384, n_bins))
        )
        recipe = (theta @ table.reshape(-1, table.shape[-1]).T).reshape(len(theta), len(table), -1)
        return np.einsum("fbt,btf->bt", transform, recipe) / len(rows)

    def _observe(self, sample: Sample, coef: Array, degree: int) -> tuple[Array, Array]:
        """Return the exact misfit at each frequency, and a root of its variance from the law."""
        basis, work = Basis(sample.head, degree, self.frequencies), Workspace()
        multiples = range(len(self.frequencies))
        sums = np.zeros(())
        for rows in sample.blocks(max(256, 2**17 // len(multiples))):
            pairs = waves(rows.w, self._step, multiples, work).reshape(-1, len(rows))
            sums = sums + products(pairs, _weighted(basis, rows, work))
        transform = (sums[0::2] + 1j * sums[1::2]) / len(sample)

        def misfit(table: Array, theta: Array) -> Array:
            return np.einsum("tf,tfc,c->t", transform, table, theta)

        observed = misfit(basis.table, np.append(-coef, 1))
        if not sample.stated.nudged:
            return observed, np.empty((0, len(observed)))
        equations = MomentEquations(sample.head, degree)
        sums = equations.sums(sample, work)
        base = misfit(basis.table, _residual_direction(equations, sums))
        changes = [
            misfit(
                basis.table_for(law), _residual_direction(equations, sums, equations.table_for(law))
            )
            - base
            for law in sample.nudged_laws()
        ]
        return observed, covariance_root(sample.stated.covariance) @ np.array(changes) / NUDGE


def _residual_direction(
    equations: MomentEquations, sums: Array, table: Array | None = None
) -> Array:
    """Return (-β, 1) for the β of equation (4), unstabilised."""
    _, corrected = equations.matrices(sums, table)
    theta = np.ones(corrected.shape[:-1])
    theta[..., :-1] = -solve(corrected[..., :-1, :-1], corrected[..., :-1, -1:])[..., 0]
    return theta


def _weighted(basis: Basis, rows: Rows, work: Workspace) -> Array:
    features = basis.features(rows, work)
    if rows.weights is not None:
        features *= rows.weights
    return features
