"""Random combinations of the public options against the truth: bias, coverage, level and stability.

The first table has one sample of each combination, so there --sets limits the combinations.
"""

import sys
import zlib
from pathlib import Path

import numpy as np
from harness import Study, inside, percent, rejections, span, warnings_of
from joblib import Parallel, delayed

from sklearn_eiv import EIVPolynomialRegressor, EIVSplineRegressor, PolynomialFitTest

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from simulator.combinations import AXES, LIKELIHOOD_AXES, simulate
from simulator.draws import draw, draw_for_spline, is_refusal
from simulator.outcomes import FAR, fit
from simulator.stability import MOST_MOVE, largest_move, with_ties

N_BIAS, LARGE = 300, 100_000
N_COVERAGE, SMALL = 40, 200
# With this many, a p-value can be exactly 5%.
RESAMPLES = 39
N_WORST = 2
# The fit, its rows and the number of combinations. The larger sizes take subsamples.
STABILITY = (
    ("The other methods", 200, 200),
    ("The other methods", 90_000, 40),
    ("The likelihoods", 300, 30),
    ("The likelihoods", 5000, 10),
    ("The spline", 400, 30),
    ("The spline", 9000, 10),
)


def label(table, index, combination):
    # Another refusal changes which combination has an index, and must not reuse its cached cell.
    return table, index, zlib.crc32(str(combination).encode())


def bias_trial(rng, combination):
    outcome = fit(simulate(combination, rng, LARGE))
    return [bool(outcome.warnings), *outcome.z]


def bias_cell(study, index):
    combination = draw(study.seed, index)
    (row,) = study.repeat(label("sweep bias", index, combination), bias_trial, combination, sets=1)
    return combination, bool(row[0]), row[1:]


def sweep_bias(study):
    indices = range(min(N_BIAS, study.sets))
    cells = Parallel(study.jobs)(delayed(bias_cell)(study, index) for index in indices)
    combinations, warned, z = zip(*cells, strict=True)
    warned, worst = np.array(warned), np.array([np.abs(scores).max() for scores in z])
    far = ~(worst <= FAR)  # A NaN offends too.
    for k in np.flatnonzero(warned):
        print(f"warned: {k}. {combinations[k]} (largest |z| {worst[k]:.1f})")
    others = np.concatenate([scores for scores, out in zip(z, far, strict=True) if not out])
    return ["Measure", "Result"], [
        ["Combinations", len(cells)],
        ["Those that warned", warned.sum()],
        [f"With a coefficient over {FAR} standard errors out, and a warning", (far & warned).sum()],
        ["The same, with no warning", (far & ~warned).sum()],
        ["Standard deviation of all z-scores", f"{np.concatenate(z).std():.2f}"],
        ["The same, without those combinations", f"{others.std():.2f}"],
        *(
            [
                f"Largest z of no. {k}: {combinations[k]}{' (warned)' * int(warned[k])}",
                f"{size:.1f}",
            ]
            for k, size in enumerate(worst)
            if far[k]
        ),
    ]


def tested(rng, data):
    """Return the default test's p-value and whether it warned; NaN if it refuses the data."""
    if "sample_weight" in data.keywords or "absolute_bars" in data.options:
        return np.nan, np.nan
    options = {name: value for name, value in data.options.items() if name != "method"}
    test = PolynomialFitTest(**options, n_resamples=RESAMPLES, random_state=rng)
    try:
        warned = bool(warnings_of(test.fit, data.X, data.y, **data.keywords))
    except ValueError as error:
        if is_refusal(error):
            return np.nan, np.nan
        raise
    return test.result_.pvalue, warned


def coverage_trial(rng, combination):
    data = simulate(combination, rng, SMALL)
    outcome = fit(data)
    return [bool(outcome.warnings), *tested(rng, data), *outcome.covered]


def coverage_cell(study, index):
    combination = draw(study.seed, index)
    results = study.repeat(label("sweep coverage", index, combination), coverage_trial, combination)
    warned, pvalues, test_warned = results[:, :3].T
    coverage = results[:, 3:].mean(axis=0)
    level = unwarned = np.nan
    if not np.isnan(test_warned).any():
        level, unwarned = rejections(pvalues), rejections(np.where(test_warned, 1, pvalues))
    figures = coverage.min(), coverage.mean(), coverage.max(), level, unwarned, warned.mean()
    print(f"{index:3}", *(f"{percent(share):>7}" for share in figures), combination, flush=True)
    return f"no. {index}: {combination}", figures


def sweep_coverage(study):
    print("\nCoverage (lowest, mean, highest), level (in all, with no warning), fits that warned")
    names, figures = zip(*(coverage_cell(study, k) for k in range(N_COVERAGE)), strict=True)
    low, mean, high, level, unwarned, warned = np.array(figures).T

    def within(lower, upper, *measures):
        found = np.all([inside(shares, lower, upper) for shares in measures], axis=0)
        return f"{found.sum()} of {np.isfinite(measures[0]).sum()}"

    def spread(shares):
        shares = shares[np.isfinite(shares)]
        return f"{span(shares)}, median {percent(np.median(shares))}"

    return ["Measure", "Result"], [
        ["Coverage of a combination's worst coefficient", spread(low)],
        ["Its mean over the coefficients", spread(mean)],
        ["Coverage of its most cautious coefficient", spread(high)],
        ["Combinations whose mean coverage is 90 to 99", within(0.90, 0.99, mean)],
        ["Combinations with every coverage in 90 to 99", within(0.90, 0.99, low, high)],
        ["Combinations with every coverage in 93 to 97", within(0.93, 0.97, low, high)],
        ["Level at 5%", spread(level)],
        ["The same, counting only rejections that came with no warning", spread(unwarned)],
        ["Combinations with a level of 4 to 6", within(0.04, 0.06, level)],
        ["Samples whose fit warned", spread(warned)],
        *([f"Lowest coverage: {names[k]}", percent(low[k])] for k in np.argsort(low)[:N_WORST]),
        *([f"Highest mean: {names[k]}", percent(mean[k])] for k in np.argsort(-mean)[:N_WORST]),
        *([f"Highest level: {names[k]}", percent(level[k])] for k in np.argsort(-level)[:N_WORST]),
    ]


def stability_cell(study, kind, index, n):
    axes = LIKELIHOOD_AXES if kind == "The likelihoods" else AXES
    is_spline = kind == "The spline"
    combination = draw_for_spline(study.seed, index) if is_spline else draw(study.seed, index, axes)
    rng = np.random.default_rng([study.seed, index, n])
    data = simulate(combination, rng, n)
    regressor = EIVSplineRegressor if is_spline else EIVPolynomialRegressor
    move = largest_move(with_ties(data) if index % 2 else data, rng, regressor)
    if not move < MOST_MOVE / 10:
        print(f"moved by {move:.1e}: {index}. {combination}, n = {n}", flush=True)
    return move


def sweep_stability(study):
    rows = []
    for kind, n, count in STABILITY:
        indices = range(min(count, study.sets))
        moves = Parallel(study.jobs)(delayed(stability_cell)(study, kind, k, n) for k in indices)
        rows.append([kind, f"{n:,}", len(moves), f"{np.max(moves):.0e}"])
    return ["Fit", "Rows", "Combinations", "Largest move"], rows


if __name__ == "__main__":
    Study(__doc__, sets=400).run(
        sweep_bias=sweep_bias, sweep_coverage=sweep_coverage, sweep_stability=sweep_stability
    )
