"""Awkward input that must give the same result as clean input."""

import astropy.units as u
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
from answers import all_answers, assert_same

from sklearn_eiv import LaplaceError, NormalError, ReplicateError, make_eiv_regression

# Multiples of 1/64 survive every type unrounded.
SD = np.rint(np.random.default_rng(0).uniform(20, 45, 80)) / 64
X, Y = (np.rint(64 * values) / 64 for values in make_eiv_regression(80, x_sd=SD, random_state=0))
INDEX = pd.Index([f"row {k % 70}" for k in range(80)])
REGISTRY = pint.UnitRegistry()


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def in_pandas(values, **options):
    if values.ndim == 2:
        return pd.DataFrame(values, INDEX, ["unit"], **options)
    return pd.Series(values, INDEX, **options)


CONTAINERS = {
    "list": np.ndarray.tolist,
    "pandas": in_pandas,
    "nullable": lambda values: in_pandas(values, dtype="Float64"),
    "object": lambda values: in_pandas(values, dtype=object),
    "polars": lambda values: pl.DataFrame(values, ["w"]) if values.ndim == 2 else pl.Series(values),
    "polars arrays": lambda values: pl.Series(values.reshape(len(values), 1)),
    "arrow table": lambda values: pa.table({"w": values.ravel()}),
    "arrow batch": lambda values: pa.record_batch({"w": values.ravel()}),
    "dask": lambda values: dd.from_array(values, 50, "w" if values.ndim == 1 else ["w"]),
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "strided": lambda values: np.repeat(values, 2, axis=0)[::2],
    "big-endian": lambda values: values.astype(">f8"),
    "float32": lambda values: values.astype(np.float32),
    "masked": np.ma.array,
    "astropy": lambda values: values * u.m,
    "pint": lambda values: REGISTRY.Quantity(values, "m"),
}


@pytest.fixture(scope="module")
def clean():
    return all_answers(X, Y, x_sd=SD)


@pytest.mark.filterwarnings("ignore::pint.UnitStrippedWarning")
@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers_and_types(kind, clean):
    convert = CONTAINERS[kind]
    assert_same(all_answers(convert(X), convert(Y), x_sd=convert(SD)), clean)


def test_memory_mapped(tmp_path, clean):
    np.save(tmp_path / "data.npy", np.c_[X, Y, SD])
    data = np.load(tmp_path / "data.npy", mmap_mode="r")
    assert_same(all_answers(data[:, :1], data[:, 1], x_sd=data[:, 2]), clean)


@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int64])
def test_large_integers_do_not_overflow(dtype, clean):
    counts = [(8_000_000 + 64 * values).astype(dtype) for values in (X, Y)]
    maps = {"x_map": (8e6, 64), "y_map": (8e6, 64)}
    assert_same(all_answers(*counts, x_sd=(64 * SD).astype(dtype), **maps), clean)


@pytest.mark.parametrize("x_sd", [0.5, np.full(80, 0.5), np.full((80, 1), 0.5)])
def test_a_constant_error_bar(x_sd):
    assert_same(all_answers(X, Y, x_sd=x_sd), all_answers(X, Y, NormalError(sd=0.5)))
    assert_same(
        all_answers(X, Y, LaplaceError(), x_sd=x_sd), all_answers(X, Y, LaplaceError(sd=0.5))
    )


def test_nearly_constant_bars_take_the_per_row_route_to_the_same_answer():
    uneven = all_answers(X, Y, x_sd=0.5 + 1e-12 * SD)
    assert_same(uneven, all_answers(X, Y, NormalError(sd=0.5)), 1e-4, skip=("pvalue",))


def test_exact_rows():
    assert_same(all_answers(X, Y, x_sd=np.zeros(80)), all_answers(X, Y, NormalError(sd=0)))
    some = np.where(np.arange(80) % 2, SD, 0)
    assert_same(
        all_answers(X, Y, x_sd=some), all_answers(X, Y, x_sd=some + 1e-12), 1e-8, ("pvalue",)
    )


@pytest.mark.parametrize("law", ["normal", "laplace", "empirical"])
def test_missing_replicates(law):
    readings, y = make_eiv_regression(90, n_replicates=2, random_state=0)
    missing = np.zeros((90, 2), dtype=bool)
    missing[::3, 1] = True
    gaps = np.where(missing, np.nan, readings)
    expected = all_answers(gaps, y, ReplicateError(law))
    swapped = np.where(missing[:, 1:], gaps[:, ::-1], gaps)
    frame = pd.DataFrame(gaps).astype("Float64")
    for spelling in (
        np.ma.array(readings, mask=missing),
        frame,
        frame.astype(object),
        swapped,
        pl.DataFrame(gaps, nan_to_null=True),
    ):
        assert_same(all_answers(spelling, y, ReplicateError(law)), expected)
