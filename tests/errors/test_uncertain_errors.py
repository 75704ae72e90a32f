"""Errors of uncertain size, of unknown shape, from a validation study, or from many replicates."""

from copy import copy
from dataclasses import replace
from itertools import combinations

import literal_conditions as literal
import literal_study
import numpy as np
import pytest
from answers import coefficients
from chance import two_samples
from inside import watch_resamples
from numpy.testing import assert_allclose
from ordinary import jackknife, make_case, make_study, sd_ratios
from scipy import linalg, stats

from sklearn_eiv import (
    EIVPolynomialRegressor,
    LaplaceError,
    NormalError,
    PairedError,
    PolynomialFitTest,
    ReplicateError,
    SymmetricError,
)
from sklearn_eiv._errors.law import CorrectedPowers
from sklearn_eiv._errors.model import (
    _ALL_PAIRS_UP_TO,
    _FEW_LAGS,
    _HIGHEST_FREQUENCY,
    SIZE_STEP,
    _panel,
    known,
    with_uncertain_shape,
)
from sklearn_eiv._errors.parametric import LaplaceLaw, NormalBars, NormalLaw
from sklearn_eiv._estimation.overidentification import _RIDGE
from sklearn_eiv._estimators.fit_test import run_test
from sklearn_eiv._input.per_row import Data, RowArguments


def assert_adds(covariance, without, shift, tolerance):
    """The covariance must grow by the square of `shift`, in units of its own standard errors."""
    scale = np.outer(*[np.sqrt(without.diagonal())] * 2)
    expected = np.outer(shift, shift) / scale
    assert_allclose((covariance - without) / scale, expected, atol=tolerance * expected.max())


@pytest.mark.parametrize(
    ("statement", "name", "size"),
    [(NormalError, "sd", 0.5), (LaplaceError, "var", 0.25), (NormalError, "reliability", 49 / 52)],
)
# The Fourier estimator's weights move with the size too, which its covariance leaves out.
@pytest.mark.parametrize(("method", "tolerance"), [("moments", 1e-3), ("fourier", 0.1)])
def test_an_uncertain_size_adds_the_change_of_a_refit(
    statement, name, size, method, tolerance, rng
):
    case = make_case("laplace" if statement is LaplaceError else "normal", 2, rng, n=40_000)
    below, above = (case.fit(method, error=statement(**{name: size + k})) for k in (-2e-4, 2e-4))
    without, model = (
        case.fit(method, error=statement(**{name: size}, se=se), cov_type="sandwich")
        for se in (0, 2e-4)
    )
    shift = (coefficients(above) - coefficients(below)) / 2
    assert_adds(model.covariance_, without.covariance_, shift, tolerance)


@pytest.mark.parametrize("words", ["normal bars", "laplace bars", "correlated bars"])
def test_an_uncertain_factor_on_the_bars(words, rng):
    case = make_case(words, 2, rng)
    below, above = (
        replace(case, bars=case.bars | {"x_sd": factor * case.bars["x_sd"]}).fit()
        for factor in (0.99, 1.01)
    )
    model = case.fit(error=type(case.options["error"] or NormalError())(se=0.01))
    shift = (coefficients(above) - coefficients(below)) / 2
    assert_adds(model.covariance_, case.fit().covariance_, shift, 5e-3)


@pytest.mark.parametrize(("method", "tolerance"), [("moments", 1e-3), ("fourier", 0.1)])
def test_an_uncertain_size_of_a_covariates_error(method, tolerance, rng):
    study, X, _, _ = make_study("noisy", 2, rng, n=20_000)

    def fit(**size):
        options = {"method": method, "noisy_covariates": {3: NormalError(**size)}}
        return EIVPolynomialRegressor(2, NormalError(sd=0.4), **options).fit(X, study.y)

    shift = (coefficients(fit(sd=0.61)) - coefficients(fit(sd=0.59))) / 2
    assert_adds(fit(sd=0.6, se=0.01).covariance_, fit(sd=0.6).covariance_, shift, tolerance)


@pytest.mark.parametrize("uncertain", [0, 1])
@pytest.mark.parametrize(
    ("method", "tolerance"), [("moments", 2e-3), ("fourier", 0.15), ("odr", 0.15)]
)
def test_an_uncertain_factor_moves_the_covariances_too(uncertain, method, tolerance, rng):
    study, X, _, _ = make_study("noisy correlated", 1, rng, n=10_000, sd=0.8)

    def fit(factor=1, se=None):
        errors = [NormalError(se=se if k == uncertain else None) for k in (0, 1)]
        scale = np.where(np.arange(3) == uncertain, factor, 1)
        model = EIVPolynomialRegressor(1, errors[0], method=method, noisy_covariates={3: errors[1]})
        model.set_params(cov_type="sandwich", weighting="uniform")
        return model.fit(X, study.y, error_cov=study.errors * np.outer(scale, scale))

    shift = (coefficients(fit(1.01)) - coefficients(fit(0.99))) / 2
    assert_adds(fit(se=0.01).covariance_, fit().covariance_, shift, tolerance)


def as_atoms(law):
    """Values and probabilities that stand for one of the panel's laws."""
    if isinstance(law, LaplaceLaw):
        nodes, weights = np.polynomial.laguerre.laggauss(40)
        return np.r_[nodes, -nodes] * law.sd / np.sqrt(2), np.r_[weights, weights] / 2
    nodes, chances = literal_study.normal_rule(40)
    return (law.centres + nodes * law.sds).ravel(), np.outer(chances, law.probabilities).ravel()


def shapes(sd):
    atoms = [(*as_atoms(law), gain) for law, gain in _panel()]
    return [(literal.Empirical(sd * values, chances), gain) for values, chances, gain in atoms]


def test_the_panel_is_symmetric_and_reaches_from_the_uniform_to_past_laplace():
    moments = np.array([[law.mass @ law.values**k for k in range(5)] for law, _ in shapes(1.0)])
    assert_allclose(moments[:, :4], np.tile([1, 0, 1, 0], (len(moments), 1)), atol=1e-10)
    assert moments[:, 4].min() == pytest.approx(1.8)
    assert moments[:, 4].max() > 6


@pytest.mark.parametrize("bars", [[0.4], [0.1, 0.35, 0.6]])
def test_an_unknown_shape_adds_the_shift_under_each_alternative(bars, rng):
    case = make_case("normal", 3, rng, n=1000, sd=0.5)
    bar = np.resize(bars, case.data.n)
    case = replace(case, bars={"x_sd": bar}, data=replace(case.data, law=literal.Normal(bar**2)))
    beta, covariance = literal.moment_fit(case.data, 3)
    m = literal.moment_products(case.data, 3).sum(axis=0)[:-1, :-1]

    def shift(alternative, beta):
        scores = 0
        for sd in bars:
            rows, law = bar == sd, shapes(sd)[alternative][0]
            some = literal.Data(case.data.w[rows], case.y[rows], case.data.z[rows], law)
            scores += literal.moment_terms(some, 3, beta).sum(axis=0)
        scores -= literal.moment_terms(case.data, 3, beta).sum(axis=0)
        return np.linalg.solve(m, scores)

    # Each shift is taken again, at the coefficients that its alternative gives.
    shifts = np.transpose(
        [gain * shift(k, beta + shift(k, beta)) for k, (_, gain) in enumerate(_panel())]
    )
    model = case.fit(error=SymmetricError(), cov_type="sandwich")
    assert_allclose(coefficients(model), beta, rtol=1e-7)
    assert_allclose(sd_ratios(model.covariance_, covariance + shifts @ shifts.T), 1, rtol=1e-6)


def test_alternative_shapes_on_bars_are_undone_at_every_frequency():
    bars, x = np.array([0.2, 0.45, 0.7]), 0.8
    t = np.array([0, 0.5, 1]) * _HIGHEST_FREQUENCY / bars.max()
    alternatives = with_uncertain_shape(known(NormalBars(bars, NormalLaw(1.0)))).alternatives
    for alternative, (shape, _) in zip(alternatives, _panel(), strict=True):
        (errors, chances), corrected_powers = (
            as_atoms(shape),
            CorrectedPowers(alternative.law, 2, t),
        )
        w = x + np.outer(errors, bars)
        waves = np.exp(1j * t[:, None, None] * w) * chances[:, None]
        features = corrected_powers.features(w, alternative.law)
        means = np.einsum("tki,fki,tfc->tic", waves, features, corrected_powers.table)
        # The corrections are interpolated between a few sizes of bar.
        assert_allclose(means - means[..., :1] * x ** np.arange(3), 0, atol=0.01)


class Discounted(literal_study.Statistic):
    """The statistic of what is left of the mean score, given a guess of an alternative's part."""

    def __init__(self, case, alternatives, highest):
        data, k = case.data, case.degree
        errors = np.tile(np.diag([data.law.variance, 0]), (data.n, 1, 1))
        self.study = literal_study.Study(k, data.w, data.z, data.z, data.y, errors)
        super().__init__(self.study, highest)

        def change(law, beta):
            terms = [
                np.exp(1j * t * data.w)
                @ (
                    literal.corrected_powers(replace(data, law=law), k, t)
                    - literal.corrected_powers(data, k, t)
                )
                for t in self.conditions.frequencies
            ] @ np.r_[-beta, 1]
            return np.r_[terms.real, terms.imag] / data.n

        root = np.diag(np.sqrt(self.conditions.weights(1.5)))
        refit = np.linalg.pinv(root @ self.slope) @ root
        self.shifts = np.transpose(
            [
                gain * change(law, self.pilot + refit @ change(law, self.pilot))
                for law, gain in alternatives
            ]
        )
        size = len(self.mean)
        noise = self.covariance + _RIDGE * np.trace(self.covariance) / (size - 1) * np.eye(size)
        weighted = linalg.solve(noise, self.slope)
        free = self.shifts - self.slope @ linalg.solve(
            weighted.T @ self.slope, weighted.T @ self.shifts
        )
        self.shrinkage = noise @ np.linalg.inv(noise + free @ free.T)
        towards = -free.T @ linalg.solve(noise + free @ free.T, self.mean)

        def likeliest(t):
            stated = literal.corrected_powers(data, k, t)
            return stated + sum(
                units * gain * (literal.corrected_powers(replace(data, law=law), k, t) - stated)
                for units, (law, gain) in zip(towards, alternatives, strict=True)
            )

        moved = copy(self.conditions)
        moved.amplitudes = lambda _: np.stack([likeliest(t) for t in moved.frequencies], axis=1)
        self.studentise(*self.discounted(self.mean, self.slope, moved.at_pilot(self.study)[3]))

    def discounted(self, mean, slope, covariance):
        d = self.shrinkage
        return mean @ d.T, d @ slope, d @ (covariance + self.shifts @ self.shifts.T) @ d.T


UNSURE = {
    "size": (
        NormalError(sd=0.7, se=0.1),
        [(literal.Normal((0.7 + k * SIZE_STEP) ** 2), 0.5**0.5 / SIZE_STEP) for k in (-0.1, 0.1)],
        np.inf,
    ),
    "shape": (SymmetricError(sd=0.7), shapes(0.7), _HIGHEST_FREQUENCY / 0.7),
}


@pytest.mark.parametrize("kind", UNSURE)
def test_the_statistic_discounts_what_an_alternative_explains(kind, rng, monkeypatch):
    resamples_seen = watch_resamples(monkeypatch)
    error, alternatives, highest = UNSURE[kind]
    case = make_case("normal", 2, rng, n=600, sd=0.7, curve=(1, 1, 1))
    case = replace(case, options={"error": error})
    statistic, result = Discounted(case, alternatives, highest), case.test("adaptive", 100)
    assert result.statistic == pytest.approx(statistic.observed, rel=1e-5)

    # Given its resample, each statistic is a draw from a known law, so its rank is uniform.
    ranks = []
    for value, data in zip(result.null_distribution, case.resamples(resamples_seen), strict=True):
        _, mean, *rest = statistic.conditions.at_pilot(replace(statistic.study, w=data.w, y=data.y))
        means = mean + rng.normal(size=(100, len(alternatives))) @ statistic.shifts.T
        drawn = statistic.of_conditions(*statistic.discounted(means, *rest), 0.85)
        ranks.append((np.sum(drawn < value) + rng.random()) / 101)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4

    expected = statistic.multiplier_draws(case.data.n, 5000, rng)
    assert stats.ks_2samp(case.test("multiplier", 5000).null_distribution, expected).pvalue > 1e-4


@pytest.mark.parametrize("kind", UNSURE)
@two_samples
def test_a_large_sample_rejects_a_wrong_curve_and_not_a_wrong_error(kind, rng):
    x, error = rng.uniform(-3, 4, 40_000), UNSURE[kind][0]
    w = x + (rng.normal(0, 0.62, len(x)) if kind == "size" else rng.laplace(0, 0.495, len(x)))
    y = rng.normal(1 + x + 0.5 * x**2)

    def pvalue(error, y):
        return PolynomialFitTest(2, error, method="multiplier", random_state=0).test(w, y).pvalue

    assert pvalue(NormalError(sd=0.7), y) == 0.001
    assert pvalue(error, y) > 0.01
    assert pvalue(error, y + 0.1 * x**3) == 0.001


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_jackknife_of_the_pairs(degree, rng):
    """The error is skewed, which ties the height of the line to the error's variance."""
    # Each true value meets each error, so that the two are independent in the study itself.
    true_values, x = np.repeat(np.linspace(4, 10, 6), 50), rng.uniform(4, 10, 2000)
    errors = 2.5 * stats.beta.ppf((np.arange(50) + 0.5) / 50, 1, 4)
    readings, w = 3 + 0.7 * true_values + np.tile(errors, 6), 3 + 0.7 * x + rng.choice(errors, 2000)
    y = rng.normal(x + 0.3 * x**degree, 0.3)

    def fit(kept):
        error = PairedError(readings=readings[kept], true_values=true_values[kept])
        return EIVPolynomialRegressor(degree, error, stabilize=False).fit(w[:, None], y)

    b, a = np.polyfit(true_values, readings, 1)
    errors = ((readings - a) / b - true_values) * np.sqrt(300 / 298)
    data = literal.Data(
        (w - a) / b, y, np.empty((len(y), 0)), literal.Empirical(errors, np.ones(300))
    )
    beta, from_rows = literal.moment_fit(data, degree)
    model = fit(slice(None))
    assert_allclose(coefficients(model), beta, rtol=1e-7)
    from_pairs = jackknife([coefficients(fit(np.arange(300) != k)) for k in range(300)])
    assert_allclose(sd_ratios(model.covariance_, from_rows + from_pairs), 1, atol=0.02)


@pytest.mark.parametrize("width", [4, 13, _ALL_PAIRS_UP_TO + 1])
def test_differences_among_many_replicates(width, rng):
    """Every pair counts; past a limit, only those a few places apart on a circle."""
    x = rng.normal(size=80)
    readings = x[:, None] + rng.laplace(0, 0.7, (80, width))
    y = rng.normal(x + 0.5 * x**2, 0.5)
    lags = width if width <= _ALL_PAIRS_UP_TO else _FEW_LAGS
    pairs = [(i, j) for i, j in combinations(range(width), 2) if min(j - i, width - j + i) <= lags]
    differences = np.concatenate([readings[:, i] - readings[:, j] for i, j in pairs])
    values = np.r_[differences, -differences] / width
    data = literal.Data(readings.mean(axis=1), y, np.empty((80, 0)), None).with_estimate(
        lambda mass: literal.Empirical(values, np.tile(mass, 2 * len(pairs)), width / 2), 80, True
    )
    model = EIVPolynomialRegressor(
        2, ReplicateError("empirical"), stabilize=False, cov_type="sandwich"
    )
    # A gap may stand anywhere among a row's readings.
    model.fit([np.insert(row, rng.integers(width + 1), np.nan) for row in readings], y)
    beta, covariance = literal.moment_fit(data, 2)
    assert_allclose(coefficients(model), beta, rtol=1e-6)
    assert_allclose(sd_ratios(model.covariance_, covariance), 1, rtol=1e-3)


def test_rescaling_an_error_rescales_its_alternatives(rng):
    case = make_case("normal", 2, rng, sd=0.7)
    stated, halved = (
        PolynomialFitTest(2, SymmetricError(sd=sd, se=sd / 10), n_resamples=1) for sd in (0.7, 0.35)
    )
    found = run_test(halved, Data(case.X, case.y, RowArguments()), variance_factor=4).result
    expected = stated.test(case.X, case.y)
    assert found.statistic == pytest.approx(expected.statistic)
    assert_allclose(found.estimator.covariance_, expected.estimator.covariance_)
