"""Store one of everything that users may pickle. Run once for each release; never overwrite."""

import pickle
from pathlib import Path

import numpy as np

import sklearn_eiv as eiv


def everything():
    """Return fitted estimators with their data, and results."""
    readings, y = eiv.make_eiv_regression(60, n_replicates=2, random_state=0)
    readings[::3, 1] = np.nan
    X, rng = readings[:, :1], np.random.default_rng(0)
    bars = {"x_sd": rng.uniform(0.4, 0.6, 60)}
    cases = [
        (eiv.NormalError(sd=0.5), X, {}),
        (eiv.LaplaceError(reliability=0.94), np.c_[X, rng.normal(size=60)], {}),
        (eiv.SampledError(rng.normal(0, 0.5, 500)), X, {}),
        (eiv.ReplicateError("empirical"), readings, {}),
        (None, X, bars),
    ]
    regressors = [
        (eiv.EIVPolynomialRegressor(2, error).fit(data, y, **extra), data, y, extra)
        for error, data, extra in cases
    ]
    method = eiv.HallMaBootstrap(support=(-3, 4))
    test = eiv.PolynomialFitTest(2, cases[0][0], method=method, n_resamples=19, random_state=0)
    results = [
        test.fit(X, y).result_,
        regressors[0][0].summary(),
        eiv.select_degree(test, X, y),
        eiv.sensitivity_analysis(test, X, y),
    ]
    density = eiv.DeconvolutionDensity(cases[0][0], support=(-3, 4)).fit(X)
    return {"regressors": regressors, "results": results, "test": test, "density": density}


def numbers(stored):
    """Return what the stored objects answer."""
    values = [stored["density"].pdf(0), stored["density"].cdf(0), stored["test"].result_.pvalue]
    for model, X, y, bars in stored["regressors"]:
        values += [model.score(X, y, **bars), model.polynomial_(1), *model.summary().std_error]
        values += [*model.predict(X[:2]), *model.predict_interval(X[:1])[0]]
    result, summary, selection, sensitivity = stored["results"]
    values += [result.critical_value(0.1), *summary.lower, selection.degree, *sensitivity.pvalues]
    return [float(value) for value in values]


if __name__ == "__main__":
    objects = everything()
    with Path(__file__).with_name(f"{eiv.__version__}.pickle").open("xb") as file:
        pickle.dump((objects, numbers(objects)), file, protocol=4)
