"""Whatever release 0.1.0 pickled opens, and answers as it did."""

import pickle
import pickletools
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from stored.write_wide import PATH, answers, arguments, fitted

# Many of the stored fits are doubtful on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")

GROUPS = ("regressors", "tests", "densities", "results", "unfitted")
# A score is worked out afresh, so its charge for uncertainty is today's. For these that is large.
WILD = ("reduced correction", "error too large", "error set aside", "too few rows")
# Read without unpickling, so that a file that will not open fails tests, and not their collection.
NAMES = [
    text
    for _, text, _ in pickletools.genops(PATH.read_bytes())
    if isinstance(text, str) and text.startswith(tuple(f"{group}: " for group in GROUPS))
]


@cache
def stored():
    return pickle.loads(PATH.read_bytes())[0]["wide"]


def assert_answers(found, expected, where):
    """A later release may say more than 0.1.0 did, but never less, and nothing different."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where} has lost {key!r}"
            if key != "score":
                assert_answers(found[key], value, f"{where}, {key}")
            elif not any(words in where for words in WILD):
                assert found[key] == pytest.approx(value, abs=0.01), where
    elif np.asarray(expected).dtype.kind == "f":
        assert np.shape(found) == np.shape(expected), where
        # An entry that is zero but for rounding is judged beside the largest.
        largest = np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
        assert_allclose(found, expected, rtol=1e-9, atol=1e-15 * largest, err_msg=where)
    else:
        assert_array_equal(found, expected, err_msg=where)


def test_every_object_is_tested():
    assert list(stored()) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_answers_are_the_same(name, monkeypatch):
    # The stored draws are of this one stream, however the other tests' seeds are shifted.
    monkeypatch.setattr(np.random, "default_rng", lambda _: np.random.Generator(np.random.PCG64(0)))
    value, data, expected = stored()[name]
    assert_answers(answers(value, data), expected, name)
    assert_answers(answers(pickle.loads(pickle.dumps(value)), data), expected, f"{name}, restored")
    assert repr(value)
    if name.startswith("results"):
        assert value._repr_html_()
    if hasattr(value, "coef_"):
        assert str(value.summary())


@pytest.mark.parametrize("group", [group for group in GROUPS if group != "results"])
def test_clones_can_be_fitted(group):
    for name, (value, data, _) in stored().items():
        if name.startswith(group) and hasattr(value, "fit"):
            if getattr(value, "reliability_", 1) == 0:  # An impossible error is now refused.
                continue
            estimator, _ = fitted(clone(value), data)
            assert estimator.n_features_in_ == data["X"].shape[1], name


def test_names_and_units_are_remembered():
    model, data, _ = stored()["regressors: frame"]
    X, _, _ = arguments(data)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(X[X.columns[::-1]])
    model, data, _ = stored()["regressors: quantities"]
    with pytest.raises(ValueError, match="kg"):
        model.predict(arguments(data | {"units": ("kg", "s")})[0])


@pytest.mark.parametrize(("name", "needed"), [("bars", "x_sd"), ("one correlation", "xy_corr")])
def test_score_still_needs_the_bars(name, needed):
    model, data, _ = stored()[f"regressors: {name}"]
    with pytest.raises(ValueError, match=needed):
        model.score(data["X"], data["y"])
