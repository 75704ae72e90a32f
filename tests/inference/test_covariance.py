"""Each estimator and its covariance, against a transcription and against the jackknife."""

import literal_conditions as literal
import numpy as np
import pytest
from answers import coefficients
from numpy.testing import assert_allclose
from ordinary import ESTIMATED, KNOWN, jackknife, make_case, sd_ratios
from scipy import stats

from sklearn_eiv import SampledError

FITS = {"moments": literal.moment_fit, "fourier": literal.fourier_fit}


@pytest.mark.parametrize("method", FITS)
@pytest.mark.parametrize("words", KNOWN)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_estimate_and_sandwich(degree, words, method, rng):
    case = make_case(words, degree, rng, sd=0.5 if degree < 3 else 0.3)
    model, (beta, covariance) = (
        case.fit(method, cov_type="sandwich"),
        FITS[method](case.data, degree),
    )
    assert_allclose(coefficients(model), beta, rtol=1e-7)
    assert_allclose(sd_ratios(model.covariance_, covariance), 1, rtol=1e-7)
    assert_allclose(model.summary().std_error, np.sqrt(covariance.diagonal()), rtol=1e-7)


@pytest.mark.parametrize("method", FITS)
@pytest.mark.parametrize("words", ESTIMATED)
def test_estimate_and_sandwich_under_an_estimated_law(words, method, rng):
    case = make_case(words, 2, rng, sd=0.4)
    model, (beta, covariance) = case.fit(method, cov_type="sandwich"), FITS[method](case.data, 2)
    # The package differentiates numerically, and an empirical law in a few directions only.
    assert_allclose(coefficients(model), beta, rtol=1e-4)
    assert_allclose(sd_ratios(model.covariance_, covariance), 1, rtol=1e-4)


# The jackknife exceeds a sandwich by a few times the mean leverage, at most 1% here. It also
# counts the noise of the Fourier estimator's weights, which the sandwich holds fixed.
@pytest.mark.parametrize(
    ("words", "degree", "method", "tolerance"),
    [
        ("laplace bars", 2, "moments", 0.07),
        ("correlated bars", 1, "moments", 0.07),
        ("weighted bars", 1, "moments", 0.07),
        ("normal covariates", 1, "moments", 0.07),
        ("reliability", 1, "moments", 0.07),
        ("replicates", 1, "moments", 0.07),
        ("differences", 1, "moments", 0.07),
        ("correlated bars", 1, "fourier", 0.2),
        ("replicates", 1, "fourier", 0.2),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_jackknife(words, degree, method, tolerance, rng):
    case = make_case(words, degree, rng, **({"n": 500, "sd": 0.3} if degree > 1 else {"sd": 0.8}))
    rows = np.arange(case.data.n)
    estimates = [coefficients(case.fit(method, rows != row)) for row in rows]
    cov_type = "sandwich" if method == "fourier" else "auto"  # Its default also holds biases.
    ratios = sd_ratios(case.fit(method, cov_type=cov_type).covariance_, jackknife(estimates))
    assert_allclose(ratios, 1, atol=tolerance)


@pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")
def test_jackknife_of_the_validation_study(rng):
    """With many more rows than sampled errors, the law gives much of the slope's variance."""
    case = make_case("sampled", 1, rng, n=5000, sd=1)
    samples = case.options["error"].samples
    estimates = [
        coefficients(case.fit(error=SampledError(np.delete(samples, k))))
        for k in range(len(samples))
    ]
    # A line sees only the variance of U, so a known law of that variance gives the rest.
    known = literal.Data(
        case.data.w - samples.mean(), case.y, case.data.z, literal.Normal(samples.var(ddof=1))
    )
    from_rows = literal.moment_fit(known, 1)[1]
    from_law = case.fit().covariance_ - from_rows
    assert from_law[1, 1] > from_rows[1, 1] / 2
    widening = stats.t.ppf(0.975, len(samples) / 7) / stats.norm.ppf(0.975)
    expected = jackknife(estimates).diagonal() * [1, widening**2]  # The first is mostly the mean's.
    assert_allclose(from_law.diagonal(), expected, rtol=0.02)
