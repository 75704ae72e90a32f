"""Labels mean the same in every library's types."""

from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_eiv import EIVPolynomialRegressor, NormalError, PolynomialFitTest, make_eiv_regression

X, Y = make_eiv_regression(240, coef=(1, 1), random_state=0)
GROUP, ERROR = np.random.default_rng(0).permutation(240) % 20, NormalError(sd=0.5)


def made(convert, label="g{:02}".format):
    return lambda groups: convert([None if k is None else label(k) for k in groups])


def through_arrow(dtype):
    return lambda labels: pa.chunked_array(pl.Series(labels, dtype=dtype))


def in_pandas(dtype):
    return lambda labels: pd.Series(pd.arrays.ArrowExtensionArray(through_arrow(dtype)(labels)))


def parts(k):
    return {"region": k // 5, "school": str(k % 5)}


CATEGORIES = {
    "polars": made(lambda labels: pl.Series(labels, dtype=pl.Categorical)),
    "polars through Arrow": made(through_arrow(pl.Categorical)),
    "enum through Arrow": made(through_arrow(pl.Enum([f"g{k:02}" for k in range(20)]))),
    "polars through Arrow to pandas": made(in_pandas(pl.Categorical)),
    "Arrow numbers": made(lambda labels: pa.array(labels).dictionary_encode(), int),
    "intervals": made(
        lambda labels: pa.array(pd.Categorical(labels)), lambda k: pd.Interval(k, k + 1)
    ),
}
LABELS = CATEGORIES | {
    "list": made(list),
    "NumPy text": made(lambda labels: np.array(labels, np.dtypes.StringDType(na_object=None))),
    "text through Arrow to pandas": made(in_pandas(pl.String)),
    "a frame of that": made(lambda labels: in_pandas(pl.String)(labels).to_frame()),
    "128 bits": made(lambda labels: pl.Series(labels, dtype=pl.Int128), lambda k: 2**70 + k),
    "dates": made(pa.array, lambda k: date(2020, 1, k + 1)),
    "polars struct": made(pl.Series, parts),
    "Arrow struct": made(pa.array, parts),
    "polars list": made(pl.Series, lambda k: [k // 5, k % 5]),
}


def table_with(column):
    if isinstance(column, pd.Series):
        return pd.DataFrame({"w": X[:, 0], "g": column})
    return (pl.DataFrame if isinstance(column, pl.Series) else pa.table)(
        {"w": X[:, 0], "g": column}
    )


def regressor(**options):
    return EIVPolynomialRegressor(1, ERROR, **options)


@pytest.mark.parametrize("argument", ["clusters", "strata"])
@pytest.mark.parametrize("kind", LABELS)
def test_a_seed_gives_one_answer_for_any_labels(kind, argument):
    test = PolynomialFitTest(1, ERROR, n_resamples=19, random_state=0)
    found, expected = (
        test.test(X, Y, **{argument: g}) for g in (LABELS[kind](GROUP.tolist()), GROUP)
    )
    assert_array_equal(found.estimator.covariance_, expected.estimator.covariance_)
    assert_array_equal(found.null_distribution, expected.null_distribution)


@pytest.mark.parametrize("kind", LABELS)
def test_a_missing_label_is_named(kind):
    labels = LABELS[kind]([None if row == 5 else k for row, k in enumerate(GROUP.tolist())])
    with pytest.raises(ValueError, match="clusters holds a missing label at row 5"):
        regressor().fit(X, Y, clusters=labels)


@pytest.mark.parametrize("kind", CATEGORIES)
def test_a_category_is_a_covariate_or_the_clusters(kind):
    table, plain = table_with(CATEGORIES[kind](GROUP.tolist())), np.c_[X, np.eye(20)[GROUP, 1:]]
    found = regressor(noisy_feature="w").fit(table, Y).predict(table)
    assert_allclose(found, regressor().fit(plain, Y).predict(plain))
    clustered = regressor(from_columns={"clusters": "g"}).fit(table, Y)
    assert_allclose(clustered.covariance_, regressor().fit(X, Y, clusters=GROUP).covariance_)


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (LABELS["text through Arrow to pandas"](GROUP), "text"),
        (pd.Series(pd.period_range("2020", periods=240, freq="D")), "dates"),
        (pl.Series(np.c_[GROUP, GROUP]), "several values"),
    ],
)
def test_other_labels_are_no_covariate(column, cause):
    with pytest.raises(ValueError, match=f"Column 'g' of X holds {cause}"):
        regressor(noisy_feature="w").fit(table_with(column), Y)
