"""How often clean data raise any warning, over the null designs."""

import numpy as np
from designs import FURTHER_NULLS, NULLS
from harness import Study, percent, warnings_of

from sklearn_eiv import EIVPolynomialRegressor, PolynomialFitTest

METHODS, SIZES = ("moments", "fourier"), (200, 1000)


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


if __name__ == "__main__":
    Study(__doc__, sets=500).run(alarms=alarms)
