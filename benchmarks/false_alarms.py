"""How often clean data raise any warning: the null designs, and random combinations of options."""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
from designs import FURTHER_NULLS, NULLS
from harness import Study, percent, warnings_of
from joblib import Parallel, delayed

from sklearn_eiv import EIVPolynomialRegressor, PolynomialFitTest

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from simulator import draw, is_refusal, simulate

METHODS, SIZES = ("moments", "fourier"), (200, 1000)
N_COMBINATIONS, SETS_OF_EACH = 300, 20


def alarm_trial(rng, name, n):
    design = (NULLS | FURTHER_NULLS)[name]
    data = design.simulate(rng, n)
    models = [EIVPolynomialRegressor(design.degree, design.error, method=m) for m in METHODS]
    models.append(
        PolynomialFitTest(design.degree, design.error, method="multiplier", n_resamples=1)
    )
    return [bool(warnings_of(model.fit, *data)) for model in models]


def alarms(study):
    names, rows = list(NULLS | FURTHER_NULLS), []
    for n in SIZES:
        rates = np.array(
            [study.repeat(("alarm", name, n), alarm_trial, name, n).mean(axis=0) for name in names]
        )
        cells = (
            f"{percent(r.mean())} ({percent(r.max())}, `{names[r.argmax()]}`)" for r in rates.T
        )
        rows.append([f"{n:,}", *cells])
    return ["n", '`"moments"`', '`"fourier"`', "The test"], rows


def sweep_cell(seed, index, n, sets):
    """Return each sample's warnings from the fit, and from the default test where it takes them."""
    combination, fits, tests = draw(seed, index), [], []
    for k in range(sets):
        rng = np.random.default_rng([seed, index, n, k])
        options, X, y, rows, *_ = simulate(combination, rng, n)
        fits.append(warnings_of(EIVPolynomialRegressor(**options).fit, X, y, **rows))
        if "absolute_bars" in options:  # The test has no such argument.
            continue
        del options["method"]
        test = PolynomialFitTest(**options, n_resamples=39, random_state=rng)
        try:
            tests += [] if "sample_weight" in rows else [warnings_of(test.fit, X, y, **rows)]
        except ValueError as error:
            if not is_refusal(error):
                raise
    if sum(map(bool, fits)) > 0.2 * sets or sum(map(bool, tests)) > 0.2 * sets:
        print(n, combination, Counter(text[:40] for texts in fits + tests for text in texts))
    return combination.method, fits, tests


def sweep_alarms(study):
    rows, sets = [], min(study.sets, SETS_OF_EACH)
    for n in SIZES:
        tasks = (delayed(sweep_cell)(study.seed, k, n, sets) for k in range(N_COMBINATIONS))
        cells = Parallel(study.jobs)(tasks)
        samples = {
            method: [texts for used, fits, _ in cells if used == method for texts in fits]
            for method in (*METHODS, "odr")
        }
        samples["all fits"] = [texts for _, fits, _ in cells for texts in fits]
        samples["test"] = [texts for *_, tests in cells for texts in tests]
        for name, found in samples.items():
            print(n, name, Counter(text[:24] for texts in found for text in texts).most_common(5))
        rates = (np.mean([bool(texts) for texts in found]) for found in samples.values())
        rows.append([f"{n:,}", *map(percent, rates)])
    return ["n", '`"moments"`', '`"fourier"`', '`"odr"`', "All fits", "The test"], rows


if __name__ == "__main__":
    Study(__doc__, sets=500).run(alarms=alarms, sweep_alarms=sweep_alarms)
