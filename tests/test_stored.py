"""What a release stored opens, whole, in every later one."""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from stored.write import numbers

import sklearn_eiv

FOLDER = Path(__file__).with_name("stored")


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_stored_objects_give_the_same_answers(path):
    stored, expected = pickle.loads(path.read_bytes())
    assert_allclose(numbers(stored), expected, rtol=1e-9)
    assert all(str(result) and result._repr_html_() for result in stored["results"])
    for model, X, y, bars in stored["regressors"]:
        assert_allclose(clone(model).fit(X, y, **bars).coef_, model.coef_)


def test_this_version_has_stored_objects():
    assert (FOLDER / f"{sklearn_eiv.__version__}.pickle").exists()
