"""Whole studies: a quadratic at n = 800 with further noisy variables, groups, clusters, weights."""

import numpy as np
from designs import LINE, QUADRATIC, uniform_x
from harness import Study, inside, percent, rejections, span

from sklearn_eiv import NormalError, PolynomialFitTest, ReplicateError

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


def power_trial(rng):
    x, cluster = uniform_x(rng, 600), np.arange(50).repeat(12)
    y = rng.normal(LINE(x) + 0.6 * np.cos(x) + rng.normal(0, 0.5, 50)[cluster])
    test = PolynomialFitTest(1, NormalError(sd=ERROR_SD), n_resamples=199, random_state=rng)
    return test.test(rng.normal(x, ERROR_SD), y, clusters=cluster).pvalue


def cluster_power(study):
    return ["Design", "Power"], [
        [
            "line + 0.6 cos x, 50 clusters of 12",
            percent(rejections(study.repeat(("cluster power",), power_trial))),
        ]
    ]


if __name__ == "__main__":
    Study(__doc__, sets=500).run(studies=studies, cluster_power=cluster_power)
