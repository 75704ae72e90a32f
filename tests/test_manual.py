"""What the manual says of the package stays true."""

import re
import runpy
from functools import partial
from inspect import signature
from pathlib import Path

import numpy as np
import pytest
from chance import two_samples
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import sklearn_eiv as eiv
from sklearn_eiv._estimation.fit import METHODS as ESTIMATORS
from sklearn_eiv._estimators.density import KERNEL
from sklearn_eiv._estimators.fit_test import TESTS
from sklearn_eiv._goodness_of_fit.known_scatter import CombinedTest
from sklearn_eiv._model.support import Feature, Trait

METHODS = {**ESTIMATORS, **TESTS, "combined": CombinedTest}
REFUSALS = {name: method.support.refuses for name, method in METHODS.items()}
REFUSALS["kernel"] = KERNEL.refuses

DOCS = Path(__file__).resolve().parents[1] / "docs"

# The rows of "What combines with what".
ROWS = {
    "Per-row bars": [Feature.ROW_BARS],
    "`y_error` together with an error in x": [Feature.Y_ERROR],
    "`scatter`": [Feature.SCATTER],
    "`absolute_bars=False`": [Feature.RELATIVE_BARS],
    "`interactions`": [Feature.INTERACTIONS],
    "`noisy_covariates`": [Feature.NOISY_COVARIATES],
    "`clusters`, `strata`": [Feature.CLUSTERS, Feature.STRATA],
    "`survey_weight`": [Feature.SURVEY_WEIGHT],
    "A shape that is not normal, `SampledError`, `PairedError`": [Trait.NOT_NORMAL],
    "An error from replicates, a validation study or a reliability": [Trait.ESTIMATED],
    "`se=`": [Trait.UNSURE_SIZE],
    "`SymmetricError`": [Trait.UNSURE_SHAPE],
    "`ProportionalError`, `PoissonError`, `VaryingError`": [Trait.DEPENDS_ON_X],
}


def page(name):
    return (DOCS / name).read_text("utf-8")


def table_under(heading, name):
    """Return the first table after a heading, as {row: {column: cell}}."""
    lines = re.search(r"(^\|.*\n)+", page(name).split(f"# {heading}\n")[1], re.MULTILINE)[0]
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in lines.splitlines()
    )
    return {label: dict(zip(header[1:], cells, strict=True)) for label, *cells in rows}


def expected_cell(method, feature):
    if feature is Feature.RELATIVE_BARS and method not in ESTIMATORS:
        return "–"
    if method == "kernel" and isinstance(feature, Feature):
        density = eiv.DeconvolutionDensity
        argument = "x_sd" if feature is Feature.ROW_BARS else feature.value.strip("`")
        if argument not in {*signature(density).parameters, *signature(density.fit).parameters}:
            return "–"
    return "no" if feature in REFUSALS[method] else "yes"


def test_the_table_of_combinations_has_every_feature():
    assert list(table_under("What combines with what", "choosing.md")) == list(ROWS)
    assert {feature for features in ROWS.values() for feature in features} == {*Feature, *Trait}


@pytest.mark.parametrize("label", ROWS)
def test_the_table_of_combinations_is_what_the_package_refuses(label):
    row = table_under("What combines with what", "choosing.md")[label]
    for feature in ROWS[label]:
        assert row == {method: expected_cell(method, feature) for method in REFUSALS}


def test_the_reference_lists_every_public_name_once():
    assert sorted(re.findall(r":: sklearn_eiv\.(\w+)", page("api.md"))) == sorted(eiv.__all__)


def test_the_table_of_errors_has_every_statement():
    written = " ".join(
        row["Write"] for row in table_under("Stating the error", "errors.md").values()
    )
    statements = {name for name in eiv.__all__ if name.endswith("Error")}
    assert set(re.findall(r"\w+Error", written)) == statements


def test_the_quick_start_finds_the_truth(monkeypatch):
    """It has no seed. The bounds on the coverage are over four standard errors from 95%."""
    seeded = partial(eiv.make_eiv_regression, random_state=np.random.default_rng(0))
    monkeypatch.setattr(eiv, "make_eiv_regression", seeded)
    names = runpy.run_path(str(DOCS / "examples" / "quick_start.py"))
    assert np.abs(names["corrected"] - names["truth"]).max() < 0.05
    assert names["least_squares"][2] < 0.35
    assert np.all((names["coverage"] > 0.9) & (names["coverage"] < 0.995))


@pytest.mark.parametrize(
    "call", re.findall(r"\| `(.*)` \|", (DOCS / "index.md").read_text("utf-8"))
)
@two_samples
def test_each_call_of_the_first_table_runs(call, rng):
    x, dx, dy = rng.normal(size=150), np.full(150, 0.5), np.full(150, 0.5)
    X, y = rng.normal(x, 0.5, (1 + ("Replicate" in call), 150)).T, rng.normal(x, 0.5)
    names = {
        "X": X,
        "y": y > 0 if "Logistic" in call else y,
        "dx": dx,
        "dy": dy,
        "is_limit": np.arange(150) < 5,
        "school": np.arange(150) % 30,
        "w": rng.uniform(1, 2, 150),
        "error": eiv.NormalError(sd=0.5),
    }
    others = {one.__name__: one for one in (GridSearchCV, LogisticRegression, make_pipeline)}
    answer = eval(call, vars(eiv) | others | names | {"np": np})
    if isinstance(answer, eiv.FitTestResult):
        assert answer.pvalue > 0.001
    else:
        low, high = answer.predict(np.array([[-1.0], [1.0]]).repeat(X.shape[1], axis=1))
        assert int(high) - int(low) == 1 if "Logistic" in call else 1.3 < high - low < 2.7
