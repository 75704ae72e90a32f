"""Readings that were rounded."""

import literal_study as literal
import numpy as np
import pytest
from answers import advice, assert_only, coefficients
from chance import assert_near, assert_rate, two_samples
from numpy.testing import assert_allclose

from sklearn_eiv import (
    EIVPolynomialRegressor,
    NormalError,
    PoissonError,
    PolynomialFitTest,
    ReplicateError,
)
from sklearn_eiv._estimation.conditions import _LATTICE_LIMIT
from sklearn_eiv._model.lattice import evened, lattice_step

ROUNDED = NormalError(var=0.25 + 1 / 12)


@pytest.mark.parametrize("step", [0.3, 0.5, 1.2])
@pytest.mark.parametrize("n", [100, 20_000])
@two_samples
def test_the_step_is_found(n, step, rng):
    w = rng.normal(0, 1.1, (n, 2))
    rounded = 7.13 + step * np.rint(w / step)
    assert lattice_step(rounded[:, :1], 0.25) == pytest.approx(step)
    assert lattice_step(rounded, 0.125) == pytest.approx(step / 2)  # That of the rows' means.
    assert lattice_step(w, 0.125) == 0
    if n > 100:  # Among fewer rows, these sometimes hide the step.
        rounded[: n // 5] = w[: n // 5]  # As if imputed.
        assert lattice_step(rounded[:, :1], 0.25) == pytest.approx(step, rel=0.05)


def test_ties_are_no_lattice(rng):
    assert lattice_step(np.repeat(rng.normal(size=(60, 1)), 5, axis=0), 0.25) == 0
    assert lattice_step(rng.normal(size=(2000, 1)).round(2), 0.25) == 0


@pytest.mark.parametrize("step", [0.3, 1])
def test_frequencies_stay_under_the_limit(step, rng):
    x = rng.normal(size=300)
    w, y, none = step * np.rint(rng.normal(x, 0.5) / step), rng.normal(x), np.empty((300, 0))
    error = NormalError(var=0.25 + step**2 / 12)
    study = literal.Study(1, w, none, none, y, np.tile(np.diag([error.var, 0]), (300, 1, 1)))
    result = PolynomialFitTest(1, error, n_resamples=1).test(w, y)
    assert result.statistic == pytest.approx(
        literal.Statistic(study, _LATTICE_LIMIT / step).observed
    )
    model = EIVPolynomialRegressor(1, error, method="fourier").fit(w[:, None], y)
    assert_allclose(coefficients(model), literal.fourier_fit(study, _LATTICE_LIMIT / step)[0])


@pytest.mark.parametrize(("error", "width"), [(ROUNDED, 1), (ReplicateError(), 2)])
@two_samples
def test_a_large_rounded_sample(error, width, rng):
    x = rng.normal(size=20_000)
    w, y = np.rint(rng.normal(x[:, None], 0.5, (len(x), width))), rng.normal(x)
    model = EIVPolynomialRegressor(1, error, method="fourier").fit(w, y)
    assert_near(model.coef_[0], 1, model.summary().std_error[1])
    assert PolynomialFitTest(1, error, random_state=0).test(w, y).pvalue > 0.005


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_level_on_whole_numbers(rng):
    test = PolynomialFitTest(1, ROUNDED, n_resamples=39, random_state=rng)
    samples = [(np.rint(rng.normal(x, 0.5)), rng.normal(x)) for x in rng.normal(size=(60, 200))]
    assert_rate([test.test(*sample).pvalue <= 0.25 for sample in samples], 0.2, 0.3)


CONVERSIONS = {
    "last digits": lambda w, rng: w + 1e-9 * rng.normal(size=w.shape),
    "single precision": lambda w, rng: (w + 1e-3 * rng.normal(size=w.shape)).astype(np.float32),
    "jitter": lambda w, rng: w + rng.uniform(-0.1, 0.1, w.shape),
    "rounded again": lambda w, rng: (0.4536 * w).round(2) / 0.4536,
}


@pytest.mark.parametrize("conversion", CONVERSIONS)
@pytest.mark.parametrize("n", [300, 20_000])
def test_ties_need_not_be_exact(n, conversion, rng):
    x = rng.normal(0, 1.5, n)
    w, y = np.rint(rng.normal(x, 0.5))[:, None], rng.normal(x)
    converted, test = CONVERSIONS[conversion](w, rng), PolynomialFitTest(1, ROUNDED, random_state=0)
    assert lattice_step(converted.astype(float), ROUNDED.var) == pytest.approx(1, abs=0.02)
    slack = 1e-6 if conversion == "last digits" else 1
    assert test.test(converted, y).statistic == pytest.approx(test.test(w, y).statistic, abs=slack)


@pytest.mark.parametrize("sd", [0.002, 0.05, 0.2])
@pytest.mark.parametrize("repeats", [1, 3, 300])
def test_true_values_on_a_lattice_are_not_rounded_readings(repeats, sd, rng):
    x = np.repeat(np.arange(10.0), repeats)[:, None]
    assert_rate([lattice_step(rng.normal(x, sd), sd**2) > 0 for _ in range(50)], 0, 0.02)


def test_other_checks_of_ties_allow_for_the_last_digits(rng):
    def blurred(w):
        return w + 1e-9 * rng.normal(size=len(w))

    x, y = rng.normal(size=(2, 300))
    rating, test = np.clip(np.rint(3 + x), 1, 5), PolynomialFitTest(1, n_resamples=3)
    assert_only(advice(test, blurred(rating), y, x_sd=0.5), "only 5 values")
    assert (
        test.test(blurred(np.repeat(x[:60], 5)), y, x_sd=0.3).estimator.summary().n_clusters == 60
    )
    counts, model = rng.poisson(np.exp(x))[:, None], EIVPolynomialRegressor(1, PoissonError())
    assert model.fit(blurred(counts[:, 0])[:, None], y).coef_ == model.fit(counts, y).coef_


@pytest.mark.parametrize(
    "convert", [lambda w: ((w + 28) / 1.8).round(1), lambda w: (2.54 * w).round()]
)
def test_a_second_rounding_is_undone(convert, rng):
    alike = []
    for x in rng.normal(0, 1.2, (12, 4000)):
        w, y = np.rint(rng.normal(x, 0.5)), rng.normal(x, 0.5)
        error = NormalError(var=ROUNDED.var * np.polyfit(w, convert(w), 1)[0] ** 2)
        once, twice = (
            PolynomialFitTest(1, stated, method="multiplier", random_state=0).test(readings, y)
            for stated, readings in ((ROUNDED, w), (error, convert(w)))
        )
        alike.append(abs(twice.pvalue - once.pvalue) < 0.1)
    assert_rate(alike, 0.88, 1)


def test_precise_readings_near_a_lattice_stay_as_they_are():
    readings = np.repeat([1.02, 2.1, 2.95, 4, 5.05], 4)
    assert evened(readings, 0.02**2) is None
    assert np.diff(np.unique(evened(readings, 0.5**2)), 2) == pytest.approx(0)


@pytest.mark.parametrize("blur", [0, 1e-9])
def test_half_the_readings_rounded(blur, rng):
    w = rng.normal(size=(4000, 1))
    w[:2000] = np.rint(w[:2000])
    assert lattice_step(rng.normal(w, blur), 0.01 + 0.5 / 12) == pytest.approx(1)


def test_doses_with_an_overstated_error_and_repeated_readings_are_no_lattice(rng):
    doses = np.repeat(np.arange(5.0), 40)[:, None]
    assert not any(lattice_step(rng.normal(doses, 0.1), 0.2**2) for _ in range(20))
    repeated = [np.repeat(rng.normal(size=(10, 1)), 20, axis=0) for _ in range(100)]
    assert_rate([lattice_step(readings, 0.1) > 0 for readings in repeated], 0, 0.2)
