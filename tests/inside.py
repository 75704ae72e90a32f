"""The few ways in which tests reach under the public API, to hold a step against its definition."""

from sklearn_eiv._estimators.regressor import fit_polynomial
from sklearn_eiv._goodness_of_fit.resampling import Bootstrap
from sklearn_eiv._input.per_row import Data, RowArguments
from sklearn_eiv._input.read import Model
from sklearn_eiv._input.samples import read_sample


def sample_of(X, y, degree, error, rows=None, **model):
    """Return the standardised sample that a fit would get."""
    return read_sample(Model(degree, error, **model), Data(X, y, RowArguments(**rows or {}))).sample


def fit_of(model, X, y, **rows):
    """Return the `Fit` behind a regressor's, which is left unfitted."""
    return fit_polynomial(model, Data(X, y, RowArguments(**rows)))[1]


def watch_resamples(monkeypatch):
    """Return a list that gets the standardised (W, Y) of every resample that is drawn, in order."""
    seen, draw = [], Bootstrap.draw

    def spy(self, rng, size):
        chunks = draw(self, rng, size)
        seen.extend(pair for chunk in chunks for pair in zip(chunk.w, chunk.y, strict=True))
        return chunks

    monkeypatch.setattr(Bootstrap, "draw", spy)
    return seen


def has_one_scatter(model):
    """Return whether a fit's predictions take one size of the scatter for every x."""
    return model._curve.sd_of_scatter is None
