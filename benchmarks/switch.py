"""The level of the multiplier at nominal 5%, and of the bootstrap where "auto" leaves it."""

from designs import DESIGNS
from harness import Study, percent, rejections

from sklearn_eiv import PolynomialFitTest
from sklearn_eiv._estimators.fit_test import multiplier_threshold

NAMES = (
    "unequal-noise",
    "paper-laplace",
    "heavy-tailed-x",
    "quadratic-normal-x",
    "cubic",
    "cubic-laplace",
)


def trial(rng, name, n, method):
    design = DESIGNS[name]
    test = PolynomialFitTest(
        design.degree, design.error, method=method, n_resamples=39, random_state=rng
    )
    return test.test(*design.simulate(rng, n)).pvalue


def main():
    study, rows = Study(__doc__, sets=400), []
    for name in NAMES:
        switch = multiplier_threshold(DESIGNS[name].degree)
        cells = [(200, "multiplier"), (2000, "multiplier"), (switch - 1, "auto"), (switch, "auto")]
        rates = [rejections(study.repeat(("switch", name, n), trial, name, n, m)) for n, m in cells]
        rows.append([f"`{name}`", *map(percent, rates), f"{switch:,}"])
    study.report(
        "switch",
        ["Design", "n = 200", "n = 2,000", "Bootstrap, one row short", "At the switch", "Switch"],
        rows,
    )


if __name__ == "__main__":
    main()
