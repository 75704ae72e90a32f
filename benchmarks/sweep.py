"""Random combinations of the public options against the truth: bias, coverage and level.

The first table has one sample of each combination, so there --sets limits the combinations.
"""

import sys
import zlib
from pathlib import Path

import numpy as np
from harness import Study, inside, percent, rejections, span
from joblib import Parallel, delayed

from sklearn_eiv import PolynomialFitTest

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from simulator import FAR, draw, fit, is_refusal, simulate

N_BIAS, LARGE = 300, 100_000
N_COVERAGE, SMALL = 40, 200
# With this many, a p-value can be exactly 5%.
RESAMPLES = 39
N_WORST = 3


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


def pvalue(rng, data):
    """Return the default test's p-value, or None where it does not take the combination."""
    if "sample_weight" in data.keywords:
        return None
    options = {name: value for name, value in data.options.items() if name != "method"}
    test = PolynomialFitTest(**options, n_resamples=RESAMPLES, random_state=rng)
    try:
        return test.test(data.X, data.y, **data.keywords).pvalue
    except ValueError as error:
        if is_refusal(error):
            return None
        raise


def coverage_trial(rng, combination):
    data = simulate(combination, rng, SMALL)
    outcome, chance = fit(data), pvalue(rng, data)
    tested = chance is not None
    return [bool(outcome.warnings), tested, chance if tested else np.nan, *outcome.covered]


def coverage_cell(study, index):
    combination = draw(study.seed, index)
    results = study.repeat(label("sweep coverage", index, combination), coverage_trial, combination)
    warned, tested, pvalues = results[:, :3].T
    coverage = results[:, 3:].mean(axis=0)
    # A stratum's level rests on its own two clusters, and would hide how the other terms fare.
    levels = fit(simulate(combination, np.random.default_rng(0), SMALL)).levels
    level = rejections(pvalues) if tested.all() else np.nan
    figures = coverage.min(), coverage[~levels].min(), coverage.max(), level, warned.mean()
    print(f"{index:3}", *(f"{percent(share):>7}" for share in figures), combination, flush=True)
    return f"no. {index}: {combination}", figures


def sweep_coverage(study):
    print("\nCoverage (lowest, lowest but for strata's levels, highest), level, share that warned")
    names, figures = zip(*(coverage_cell(study, k) for k in range(N_COVERAGE)), strict=True)
    low, low_of_terms, high, level, warned = np.array(figures).T
    tested = np.flatnonzero(~np.isnan(level))

    def within(lower, upper):
        return f"{(inside(low, lower, upper) & inside(high, lower, upper)).sum()} of {len(low)}"

    def spread(shares):
        return f"{span(shares)}, median {percent(np.median(shares))}"

    return ["Measure", "Result"], [
        ["Coverage of a combination's worst coefficient", spread(low)],
        ["The same, without the levels of strata", spread(low_of_terms)],
        ["Coverage of its most cautious coefficient", spread(high)],
        ["Combinations with all coverages in 90 to 99", within(0.90, 0.99)],
        ["Combinations with all coverages in 93 to 97", within(0.93, 0.97)],
        ["Level at 5%", spread(level[tested])],
        ["Combinations with a level over 9", f"{(level[tested] > 0.09).sum()} of {len(tested)}"],
        ["Samples whose fit warned", spread(warned)],
        *([f"Coverage of {names[k]}", percent(low[k])] for k in np.argsort(low)[:N_WORST]),
        *(
            [f"Level of {names[k]}", percent(level[k])]
            for k in tested[np.argsort(-level[tested])[:N_WORST]]
        ),
    ]


if __name__ == "__main__":
    Study(__doc__, sets=400).run(sweep_bias=sweep_bias, sweep_coverage=sweep_coverage)
