"""DeconvolutionDensity: shares of real populations, and the coverage of its intervals."""

import numpy as np
from harness import Study, inside, percent
from real_data import FURTHER_REAL, REAL, real_data
from scipy import stats

from sklearn_eiv import DeconvolutionDensity, NormalError

LEVELS = np.array([0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97])


def shares_trial(rng, x, cuts, truth):
    """Return the squared errors of the readings, the kernel and the default, and its coverage."""
    sd = x.std() * (3 / 7) ** 0.5
    W = rng.normal(rng.choice(x, 5000), sd)[:, None]
    kernel = DeconvolutionDensity(NormalError(sd=sd), method="kernel").fit(W).cdf(cuts)
    found = DeconvolutionDensity(NormalError(sd=sd)).fit(W).probability(high=cuts)
    errors = [
        np.mean((one - truth) ** 2) for one in ((cuts >= W).mean(axis=0), kernel, found.estimate)
    ]
    return [*errors, inside(truth, found.lower, found.upper).mean()]


def real_shares(study):
    rows, cells = [], []
    for name in REAL | FURTHER_REAL:
        x = real_data(name)[0]
        cuts = np.quantile(x, LEVELS)
        # Half of a heap at the cut is counted on each side.
        truth = ((x[:, None] < cuts).mean(axis=0) + (x[:, None] <= cuts).mean(axis=0)) / 2
        readings, *errors, covered = study.repeat(
            ("shares", name), shares_trial, x, cuts, truth, sets=100
        ).mean(axis=0)
        cells.append([*np.sqrt(errors / readings), covered])
        rows.append([name, *(f"{ratio:.2f}" for ratio in cells[-1][:2]), percent(covered)])
    ratios, covered = np.exp(np.log(cells).mean(axis=0))[:2], np.mean(cells, axis=0)[2]
    rows.append(["**All ten**", *(f"{ratio:.2f}" for ratio in ratios), percent(covered)])
    return ["Set", '`"kernel"`', "Default", "Its coverage"], rows


class TwoHumps(stats.rv_continuous):
    def _cdf(self, x):
        return 0.6 * stats.norm.cdf(x, -0.7, 0.5) + 0.4 * stats.norm.cdf(x, 1.05, 0.55)

    def _rvs(self, size=None, random_state=None):
        first = random_state.random(size) < 0.6
        return random_state.normal(np.where(first, -0.7, 1.05), np.where(first, 0.5, 0.55))


LAWS = {
    "Normal": stats.norm(),
    "Gamma, shape 4": stats.gamma(4, scale=0.5),
    "Lognormal, sd 0.4": stats.lognorm(0.4, scale=2.2),
    "Student's t, 5": stats.t(5, scale=0.6**0.5),
    "Two humps": TwoHumps()(),
    "Exponential, with its edge": stats.expon(),
}


def coverage_trial(rng, name, n, cuts, how):
    x, rows, error = LAWS[name].rvs(n, random_state=rng), {}, NormalError(sd=(3 / 7) ** 0.5)
    if how == "clusters":
        rows = {"clusters": np.arange(n) % 50}
        x = 0.3 * rng.standard_normal(50)[rows["clusters"]] + 0.91**0.5 * x
    if how == "survey":
        x = x[rng.random(n) < 0.3 + 0.7 * (x > 0)]
        rows = {"survey_weight": 1 / (0.3 + 0.7 * (x > 0))}
    sd = error.sd
    if how == "bars":
        rows, error = {"x_sd": (sd := 0.4 * np.exp(-x / 2))}, None
    if how == "unsure":
        error = NormalError(sd=rng.normal(sd, 0.03), se=0.03)
    density = DeconvolutionDensity(error).fit(rng.normal(x, sd)[:, None], **rows)
    shares, quantiles = density.probability(high=cuts), density.quantile(LEVELS)
    covered = (
        inside(LEVELS, shares.lower, shares.upper),
        inside(cuts, quantiles.lower, quantiles.upper),
    )
    return [*covered, shares.std_error, (shares.estimate - LEVELS) ** 2]


def density_coverage(study):
    designs = {
        "clusters": "Normal, in 50 clusters",
        "survey": "Normal, with survey weights",
        "bars": "Normal, `x_sd` = 0.4 exp(−x / 2)",
        "unsure": "Normal, with an unsure error",
    }
    rows = []
    for name, how in [*((name, "") for name in LAWS), *(("Normal", how) for how in designs)]:
        rows.append([designs.get(how, name)])
        for n in (500, 5000):
            design = name, n, LAWS[name].ppf(LEVELS), how
            shares, quantiles, std_errors, squares = study.repeat(
                ("density", name, n, how), coverage_trial, *design
            ).mean(axis=0)
            rows[-1] += [
                f"{percent(one.mean())} ({percent(one.min())})" for one in (shares, quantiles)
            ]
            rows[-1].append(f"{np.mean(std_errors / squares**0.5):.2f}")
    return [
        "Law of X",
        "n = 500: shares",
        "Quantiles",
        "Ratio",
        "n = 5,000: shares",
        "Quantiles",
        "Ratio",
    ], rows


if __name__ == "__main__":
    Study(__doc__, sets=400).run(real_shares=real_shares, density_coverage=density_coverage)
