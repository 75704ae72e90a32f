"""Weighs a spline's rows against its penalties."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._kernels.algebra import weighted, with_few_rows
from ..._kernels.factored import stacked
from ..._typing import Array
from .regression import Block, Regression
from .residuals import Residuals
from .smoothing import PenalisedFit, PenalisedSquares

# Fits that come before the last, each to weight the rows for the next.
_N_PILOTS = 2
# A degree of freedom costs this much more than in plain REML, as Kim and Gu (2004) advise for
# cross-validation. A wiggle that is fitted by chance is magnified when the error is undone.
_INFLATION = 1.4
# The bands allow for the bias of smoothing the roughest curve whose deviance is within this of the
# best. By simulation, they cover too seldom with 0, and too often with 1.
_PLAUSIBLE = 0.3


@dataclass(frozen=True)
class Problem:
    """A regression, with what it takes to weigh its rows against its priors."""

    regression: Regression
    design_effect: float = 1.0
    noise: float = 1.0  # the variance of a row of weight 1

    @classmethod
    def after_pilots(cls, regression: Regression) -> "Problem":
        """Take the weights, the design effect and the pilot curve from earlier fits."""
        sample = regression.sample
        # A first fit that trusted every row could absorb the clusters' effects, and so hide them.
        problem = cls(regression, design_effect=sample.size / sample.sampling.n_units)
        for _ in range(_N_PILOTS):
            fit = problem.chosen
            residuals = Residuals.of(problem.regression, fit)
            problem = cls(
                regression.weighted_by(residuals.variances),
                residuals.design_effect(problem.squares.rough_directions(fit)),
                1 / np.average(1 / residuals.variances, weights=sample.raw.population),
            )
        with_law = replace(problem.regression, pilot=regression.curve(fit.coef))
        return replace(problem, regression=with_law)

    @property
    def n_residuals(self) -> float:
        """How many independent residuals the rows are worth, past the terms with no penalty."""
        return max(self.regression.sample.residual_degrees, 1) / self.design_effect

    @cached_property
    def squares(self) -> PenalisedSquares:
        """The rows, with the standard normal prior of the law's errors."""
        regression = self.regression
        is_rough, fixed = np.zeros(regression.n_terms, dtype=bool), np.zeros(regression.n_terms)
        is_rough[regression.rough] = True
        fixed[regression.n_own :] = self.noise * self.design_effect
        stacks = map(_weighted_stack, regression.blocks())
        return PenalisedSquares.of(stacks, is_rough, fixed, regression.sample.size)

    @cached_property
    def penalty(self) -> float:
        """The λ that the data choose."""
        return self.squares.most_likely(self.n_residuals / _INFLATION)

    @cached_property
    def chosen(self) -> PenalisedFit:
        """The fit under it."""
        return self.squares.solve(self.penalty)

    def rough_sd(self) -> float:
        """Return how large a rough coefficient may be."""
        penalty = self.squares.least_plausible(self.n_residuals, _PLAUSIBLE)
        noise = self.squares.penalised_squares(np.array(penalty)) / self.n_residuals
        return float(np.sqrt(noise / penalty))


def _weighted_stack(block: Block) -> Array:
    """Return the terms and y, each row times the root of its weight."""
    rows = block.rows
    root = None if rows.mass is None else np.sqrt(rows.mass)
    return with_few_rows(weighted(stacked([block.terms, rows.y]), root))
