"""Whole studies: a quadratic at n = 800 with further noisy variables, groups, clusters, weights."""

import numpy as np
from designs import QUADRATIC, uniform_x
from harness import Study, inside, percent, rejections, span

from sklearn_eiv import EIVPolynomialRegressor, NormalError, PolynomialFitTest, ReplicateError

N, ERROR_SD = 800, 0.5
CELLS = {
    "second noisy variable": {"noisy": "independent"},
    "its error correlated": {"noisy": "correlated"},
    "both replicated": {"noisy": "replicated"},
    "interaction, binary": {"interaction": "binary"},
    "interaction, continuous": {"interaction": "continuous"},
    **{
        f"{count} clusters{', shared readings' * shared}": {"n_clusters": count, "shared": shared}
        for shared in (False, True)
        for count in (15, 50, 200)
    },
    "sampled on Y": {"selected": True},
    "all at once": {
        "noisy": "correlated",
        "interaction": "binary",
        "n_clusters": 50,
        "selected": True,
    },
}


def simulate(rng, noisy=None, interaction=None, n_clusters=0, shared=False, selected=False):
    """Return the options, X, y, the keywords and the true coefficients."""
    size = 3 * N if selected else N
    x, u, noise = uniform_x(rng, size), rng.standard_normal(size), rng.standard_normal(size)
    options, keywords = {"error": NormalError(sd=ERROR_SD)}, {}
    if n_clusters:
        chances = np.linspace(1, 5, n_clusters)
        cluster = keywords["clusters"] = rng.choice(n_clusters, size, p=chances / chances.sum())
        centre = uniform_x(rng, n_clusters)[cluster]
        x, u = (
            (centre, rng.standard_normal(n_clusters)[cluster])
            if shared
            else (0.5 * centre + 0.8 * x, u)
        )
        noise += rng.normal(0, 0.5, n_clusters)[cluster]
    columns, y, truth = [x + ERROR_SD * u], QUADRATIC(x) + noise, [*QUADRATIC.coef]
    if noisy:
        v, correlation = 0.4 * x + rng.standard_normal(size), 0.6 * (noisy == "correlated")
        columns.append(
            v + 0.6 * (correlation * u + np.sqrt(1 - correlation**2) * rng.standard_normal(size))
        )
        y, truth = y + v, [*truth, 1]
        options["noisy_covariates"] = {1: NormalError(sd=0.6)}
    if noisy == "correlated":
        options, cross = {"noisy_covariates": [1]}, 0.6 * 0.6 * ERROR_SD
        keywords["error_cov"] = np.array([[ERROR_SD**2, cross], [cross, 0.36]])
    if noisy == "replicated":
        columns += [
            rng.normal(x, ERROR_SD),
            np.where(rng.random(size) < 0.3, rng.normal(v, 0.6), np.nan),
        ]
        options = {"error": ReplicateError(), "noisy_covariates": {(1, 3): ReplicateError()}}
    if interaction:
        c = 1.0 * (rng.random(size) < 0.4) if interaction == "binary" else rng.normal(0.2 * x)
        options["interactions"], columns = [len(columns)], [*columns, c]
        y, truth = y + c * (0.5 + 0.4 * x - 0.2 * x**2), [*truth, 0.5, 0.4, -0.2]
    X = np.column_stack(columns)
    if selected:
        chance = 0.1 + 0.45 / (1 + np.exp(-noise - 0.2 * (y - 4)))
        kept = rng.random(size) < chance
        keywords = {k: v[kept] if k == "clusters" else v for k, v in keywords.items()}
        X, y, keywords["survey_weight"] = X[kept], y[kept], 1 / chance[kept]
    return options, X, y, keywords, np.array(truth)


def trial(rng, name):
    options, X, y, keywords, truth = simulate(rng, **CELLS[name])
    result = PolynomialFitTest(2, n_resamples=99, random_state=rng, **options).test(
        X, y, **keywords
    )
    table = result.estimator.summary()
    return [
        table.estimate - truth,
        inside(truth, table.lower, table.upper),
        np.full(len(truth), result.pvalue),
    ]


def studies(study):
    rows = []
    for name in CELLS:
        errors, covered, pvalues = study.repeat(("study", name), trial, name).swapaxes(0, 1)
        bias = np.max(np.abs(errors.mean(axis=0)) / errors.std(axis=0))
        rows.append(
            [name, f"{bias:.2f}", span(covered.mean(axis=0)), percent(rejections(pvalues[:, 0]))]
        )
    return ["Study", "Bias / sd", "Coverage", "Level"], rows


def few_clusters_trial(rng, n_clusters, kind):
    """Return whether the slope is covered, and whether the other terms are found significant."""
    cluster = np.arange(n_clusters).repeat(20)
    x = rng.normal(rng.normal(size=n_clusters)[cluster])
    w, y = rng.normal(x, 0.3), rng.normal(x + rng.normal(size=n_clusters)[cluster])
    design, z = {"clusters": cluster}, np.empty((len(x), 0))
    if kind == "strata":
        design["strata"], z = cluster // 2, np.eye(n_clusters // 2)[cluster // 2, 1:]
    elif kind == "domain":
        design |= {"strata": cluster // 2, "survey_weight": cluster < 4}
    elif kind == "dummy":
        z = cluster < 2
    else:
        z = rng.normal(size=(len(x), kind))
    model = EIVPolynomialRegressor(1, NormalError(sd=0.3)).fit(np.c_[w, z], y, **design)
    table, tested = model.summary(), model.term_names_[1:][: 1 if kind == "strata" else None]
    pvalue = model.wald_test(tested).pvalue if len(tested) else np.nan
    return inside(1, table.lower[1], table.upper[1]), pvalue


def few_clusters(study):
    rows = []
    for label, *cell in (
        ("15 strata of two clusters, a dummy for each stratum; one is tested", 30, "strata"),
        ("A subpopulation in 4 of 80 clusters, in 2 of 40 strata", 80, "domain"),
        ("A dummy that marks 2 of 50 clusters", 50, "dummy"),
        ("5 covariates, 10 clusters", 10, 5),
        ("20 covariates, 50 clusters", 50, 20),
    ):
        covered, pvalues = study.repeat(("few clusters", *cell), few_clusters_trial, *cell).T
        level = np.nan if np.isnan(pvalues).all() else rejections(pvalues)
        rows.append([label, percent(covered.mean()), percent(level)])
    return ["Design", "Coverage of the slope", "Level of `wald_test`"], rows


if __name__ == "__main__":
    Study(__doc__, sets=500).run(studies=studies, few_clusters=few_clusters)
