"""A frozen model is the model, wherever nothing is refitted."""

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklearn_eiv as eiv

X, Y = eiv.make_eiv_regression(200, random_state=0)
ERROR = eiv.NormalError(sd=0.5)
MODEL = eiv.EIVPolynomialRegressor(2, ERROR).fit(X, Y)
FROZEN = FrozenEstimator(MODEL)
WRAPPED = {
    "alone": lambda: FROZEN,
    "in a pipeline": lambda: make_pipeline(FunctionTransformer(), FROZEN).fit(X, Y),
    "in a target's wrapper": lambda: TransformedTargetRegressor(FROZEN).fit(X, Y),
    "about a pipeline": lambda: FrozenEstimator(make_pipeline(FunctionTransformer(), MODEL)),
    "about a search": lambda: FrozenEstimator(GridSearchCV(MODEL, {}, cv=2).fit(X, Y)),
}


@pytest.mark.parametrize("where", WRAPPED)
def test_it_is_scored_and_drawn(where):
    wrapped = WRAPPED[where]()
    assert eiv.corrected_r2_scorer(wrapped, X, Y) == pytest.approx(MODEL.score(X, Y))
    for display in (eiv.CurveDisplay, eiv.ResidualDisplay):
        found, expected = (display.from_estimator(one, X, Y).ax_ for one in (wrapped, MODEL))
        assert_allclose(found.dataLim.bounds, expected.dataLim.bounds)
    plt.close("all")


@pytest.mark.parametrize("workflow", [eiv.select_degree, eiv.sensitivity_analysis])
def test_a_workflow_that_refits_asks_for_the_estimator(workflow):
    with pytest.raises(TypeError, match="from a FrozenEstimator its estimator"):
        workflow(FrozenEstimator(eiv.PolynomialFitTest(2, ERROR)), X, Y)
