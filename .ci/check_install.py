"""Fit and test with an installed copy, in an environment that has no optional package."""

from importlib.resources import files
from importlib.util import find_spec

import sklearn_eiv as eiv

assert "site-packages" in eiv.__file__
assert files(eiv).joinpath("py.typed").is_file()
assert not any(map(find_spec, ("pandas", "matplotlib", "tqdm")))

W, Y = eiv.make_eiv_regression(5000, coef=(1, 1, 0.5), x_sd=0.5, random_state=0)
error = eiv.NormalError(sd=0.5)
model = eiv.EIVPolynomialRegressor(2, error).fit(W, Y)
assert abs(model.coef_[1] - 0.5) < 0.05
for method in ("auto", "hall-ma"):
    test = eiv.PolynomialFitTest(1, error, method=method, n_jobs=2, random_state=0)
    assert test.test(W, Y).pvalue == 0.001
print(model.summary())
