"""What a release stored opens, whole, in every later one."""

import io
import json
import pickle
import subprocess
import sys
from functools import partial
from inspect import signature
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from stored.write import as_frame, everything, numbers

import sklearn_eiv
from sklearn_eiv._errors.parametric import SizedLaw
from sklearn_eiv._estimation.solution import Estimate
from sklearn_eiv._storage import _classes

# The samples are small, and may earn a warning that is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_eiv.EIVWarning")

FOLDER = Path(__file__).with_name("stored")
# The stored regressors whose data give another fit today.
NOW_HELD_BACK = {("0.2.0", 9)}


def likelihoods_upper_ends(stored):
    """Return those of the first three true x under each stored likelihood, and their sds."""
    answers = [
        model.true_values(X, y, **rows) for model, X, y, rows in stored.get("likelihoods", ())
    ]
    return (
        np.ravel([getattr(one, name)[:3] for one in answers]) for name in ("upper", "std_error")
    )


def from_the_law_of_x(stored):
    """Yield the answers that rest on a law of X, which is now held as classes, and their sds."""
    if "with a table" not in stored:
        return
    (_, calibration, table), (spline, y) = stored["with a table"], stored["spline"]
    frame = as_frame(table)
    found, powers = calibration.true_values(frame[:3]), calibration.transform(frame[:3])
    yield found.upper, found.std_error
    names = list(calibration.get_feature_names_out())
    square = next(k for k, name in enumerate(names) if name.endswith("^2"))
    yield found.estimate, found.std_error
    yield powers[:, square - 1], found.std_error
    yield powers[:, square], found.std_error * np.hypot(2 * found.estimate, found.std_error)
    calibration, wide = stored["further"]["calibration"], stored["further"]["data"][1]
    yield calibration.transform(wide[:1])[:, 0], calibration.true_values(wide[:1]).std_error
    score = spline.score(frame, y)
    yield [score], [(1 - score) * (2 / len(y)) ** 0.5]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_stored_objects_give_the_same_answers(path):
    stored, expected = pickle.loads(path.read_bytes())
    found = np.array(numbers(stored))
    # A score is worked out afresh, so its penalty for uncertainty is today's.
    is_score = np.isin(found, [m.score(X, y, **bars) for m, X, y, bars in stored["regressors"]])
    assert is_score.sum() == len(stored["regressors"])
    ends, sds = likelihoods_upper_ends(stored)
    # Release 0.3.0 found these by 16 halvings of 12 sds.
    is_halved = np.isin(found, ends)
    assert (np.abs(found - expected)[is_halved] <= 12 * 2.0**-16 * sds).all()
    is_migrated = np.zeros(len(found), dtype=bool)
    for values, sds in from_the_law_of_x(stored):
        for value, sd in zip(values, sds, strict=True):
            assert (np.abs(found - expected)[found == value] <= sd / 50).all()
        is_migrated |= np.isin(found, values)
    is_same = ~is_score & ~is_halved & ~is_migrated
    assert_allclose(found[is_same], np.array(expected)[is_same], rtol=1e-9)
    assert_allclose(found[is_score], np.array(expected)[is_score], atol=0.05)
    assert all(str(result) and result._repr_html_() for result in stored["results"])
    for k, (model, X, y, bars) in enumerate(stored["regressors"]):
        # The stored searches for the least χ² stopped within 1e-5 of a standard error.
        slack = 1e-5 * np.sqrt(model.covariance_.diagonal()[1:].min()) * (model.method == "odr")
        refitted = clone(model).fit(X, y, **bars)
        # A new fit removes a study's mean error, and allows more for its size.
        has_a_study = any(name in repr(model) for name in ("SampledError", "PairedError"))
        if (path.stem, k) not in NOW_HELD_BACK and not has_a_study:
            assert_allclose(refitted.coef_, model.coef_, atol=slack)


def test_this_version_has_stored_objects():
    assert (FOLDER / f"{sklearn_eiv.__version__}.pickle").exists()


@pytest.fixture(scope="module")
def objects():
    return everything()


def names_in(data):
    names = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Reader(io.BytesIO(data)).load()
    return names


def test_a_pickle_names_only_public_classes(objects):
    names = names_in(pickle.dumps(objects))
    # The partial is the user's own function, inside VaryingError.
    others = {module.partition(".")[0] for module, _ in names if module != "sklearn_eiv"}
    assert others <= {"numpy", "builtins", "functools"}
    public = {name for name in sklearn_eiv.__all__ if name[0].isupper()}
    never_stored = {"EIVWarning", "ErrorStatement"}
    assert {name for module, name in names if module == "sklearn_eiv"} == public - never_stored


def test_every_argument_is_stored_with_a_value_of_its_own(objects):
    left = {}

    class Writer(pickle.Pickler):
        def persistent_id(self, value):
            if type(value).__module__ == "sklearn_eiv" and not hasattr(value, "to_frame"):
                parameters = signature(type(value).__init__).parameters.values()
                unset = {p.name for p in parameters if getattr(value, p.name, left) is p.default}
                left[type(value)] = left.get(type(value), unset) & unset

    Writer(io.BytesIO()).dump(objects)
    # The other sized errors have the same fields as NormalError.
    del left[sklearn_eiv.LaplaceError], left[sklearn_eiv.SymmetricError]
    assert not {kind: names for kind, names in left.items() if names}


def test_every_object_holds_its_format_and_plain_data(objects):
    def check(value):
        if type(value).__module__ == "sklearn_eiv":
            state = value.__getstate__()
            assert state["format"] == 5
            check(state["fields"])
        elif type(value) in (dict, list, tuple):
            for part in value.values() if type(value) is dict else value:
                check(part)
        else:
            assert isinstance(value, np.ndarray | np.generic | str | int | float | partial | None)

    check(objects)


def test_a_change_to_a_stored_class_comes_with_a_new_format(objects):
    found = {}

    def gather(value):
        if type(value).__module__ == "sklearn_eiv":
            gather(value.__getstate__()["fields"])
        elif type(value) in (dict, list, tuple):
            if type(value) is dict and "__stored_as__" in value:
                found[value["__stored_as__"]] = " ".join(sorted(value.keys() - {"__stored_as__"}))
            for part in value.values() if type(value) is dict else value:
                gather(part)

    gather(objects)
    listed = dict(line.split(": ") for line in (FOLDER / "fields.txt").read_text().splitlines())
    assert listed.pop("format") == str(objects["wald"].__getstate__()["format"])
    assert found == listed, "Raise FORMAT, add a migration, and then list the new fields."
    assert listed.keys() - {"polynomial"} == _classes().keys(), "Store one of each in write.py."
    kinds = {*Estimate.__subclasses__(), *SizedLaw.__subclasses__()}
    assert kinds <= set(_classes().values()), "Give each a tag in _storage.py."


def test_use_leaves_no_cache_in_a_pickle():
    fresh = everything()
    size = len(pickle.dumps(fresh))
    numbers(fresh)
    assert all(str(result) for result in [*fresh["results"], *fresh["tests"], *fresh["estimates"]])
    assert len(pickle.dumps(fresh)) == size


def test_a_pickle_opens_in_a_fresh_process(objects):
    script = (
        "import json, pickle, sys; objects = pickle.load(sys.stdin.buffer); "
        f"sys.path.append({str(FOLDER)!r}); import write; print(json.dumps(write.numbers(objects)))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(objects), capture_output=True, check=True
    )
    assert_allclose(json.loads(run.stdout), numbers(objects), rtol=1e-12)


def test_a_newer_format_is_refused(objects, monkeypatch):
    model = objects["regressors"][0][0]
    for value in (model, model.error, objects["wald"], objects["density"]):
        with monkeypatch.context() as patch:
            patch.setattr("sklearn_eiv._storage.FORMAT", 6)
            data = pickle.dumps(value)
        with pytest.raises(ValueError, match=r"format 6, by a newer sklearn_eiv.*upgrade"):
            pickle.loads(data)


@pytest.mark.parametrize("is_old", [False, True])
def test_metadata_requests_are_plain_data(objects, is_old, monkeypatch):
    with config_context(enable_metadata_routing=True):
        model = clone(objects["regressors"][0][0]).set_fit_request(x_sd="bars")
        model.set_score_request(sample_weight=False)
    with monkeypatch.context() as patch:
        if is_old:  # Release 0.2.0 stored scikit-learn's own object among the fields.
            patch.setattr(type(model), "__getstate__", lambda m: {"format": 2, "fields": vars(m)})
        data = pickle.dumps(model)
    assert (b"sklearn.utils" in data) == is_old
    routing = clone(pickle.loads(data)).get_metadata_routing()
    assert routing.fit.requests == model.get_metadata_routing().fit.requests
    assert (routing.fit.requests["x_sd"], routing.score.requests["sample_weight"]) == (
        "bars",
        False,
    )
