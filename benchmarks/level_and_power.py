"""Level and power at nominal 5%: the default test, the paper's, and three others."""

import numpy as np
from designs import ALTERNATIVES, DESIGNS, FURTHER_NULLS, MISSTATED, NULLS
from harness import DOCS, Study, percent, rejections
from matplotlib.figure import Figure
from rivals import one_direction_pvalue, reset_pvalue, wald_pvalue

from sklearn_eiv import PolynomialFitTest

TESTS = ("default", '"hall-ma"', "RESET", "Wald", "One direction")
POWER_SIZES = (50, 100, 200)
RIVAL_SETS = 500


def bootstrap_pvalue(rng, design, data, method):
    test = PolynomialFitTest(
        design.degree, design.error, method=method, n_resamples=199, random_state=rng
    )
    return test.test(*data).pvalue


def default_trial(rng, name, n):
    design = DESIGNS[name]
    return bootstrap_pvalue(rng, design, design.simulate(rng, n), "auto")


def rivals_trial(rng, name, n):
    design = DESIGNS[name]
    data = design.simulate(rng, n)
    return (
        bootstrap_pvalue(rng, design, data, "hall-ma"),
        reset_pvalue(*data, design.degree),
        wald_pvalue(*data, design.degree, design.error),
        one_direction_pvalue(*data, design.degree, design.error),
    )


def default_rate(study, name, n, sets=None):
    return rejections(study.repeat(("default", name, n), default_trial, name, n, sets=sets))


def all_rates(study, name, n, sets=None):
    rivals = study.repeat(("rivals", name, n), rivals_trial, name, n, sets=RIVAL_SETS)
    return [default_rate(study, name, n, sets), *rejections(rivals)]


def report_level(study):
    rows = []
    for name in NULLS | FURTHER_NULLS:
        middle, *rivals = all_rates(study, name, 200)
        small, large = default_rate(study, name, 50), default_rate(study, name, 1000, RIVAL_SETS)
        rows.append([f"`{name}`", *map(percent, (small, middle, large, *rivals))])
    header = [
        "Design",
        "default, 50",
        "default, 200",
        "default, 1,000",
        *(f"{t}, 200" for t in TESTS[1:]),
    ]
    study.report("level", header, rows)


def draw_power(power):
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    styles = (
        ("#0072B2", "o-"),
        ("#D55E00", "s--"),
        ("#7F7F7F", "^:"),
        ("#009E73", "v-."),
        ("#CC79A7", "d:"),
    )
    panels = figure.subplots(1, len(power), sharey=True)
    for ax, (name, rates) in zip(panels, power.items(), strict=True):
        for test, values, (colour, style) in zip(
            TESTS, 100 * np.array(rates).T, styles, strict=True
        ):
            ax.plot(
                POWER_SIZES,
                values,
                style,
                color=colour,
                label=test,
                markersize=4,
                zorder=3 if test == "default" else 2,
            )
        ax.set(title=name, xlabel="Rows", xticks=POWER_SIZES, ylim=(0, 103))
    panels[0].set_ylabel("Rejections at 5% (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(DOCS / "images" / "power.png", dpi=110)


def main():
    study = Study(__doc__, sets=1000)
    report_level(study)
    power = {name: [all_rates(study, name, n) for n in POWER_SIZES] for name in ALTERNATIVES}
    rows = [
        [f"`{name}`", n, *map(percent, rates)]
        for name in power
        for n, rates in zip(POWER_SIZES, power[name], strict=True)
    ]
    study.report("power", ["Design", "n", *TESTS], rows)
    if study.save:
        draw_power(power)
    rows = [
        [name, f"{n:,}", *map(percent, all_rates(study, name, n, RIVAL_SETS))]
        for name in MISSTATED
        for n in (200, 1000)
    ]
    study.report("misstated", ["Error", "n", *TESTS], rows)


if __name__ == "__main__":
    main()
