import os
from pathlib import Path

os.environ.setdefault("SCIPY_ARRAY_API", "1")  # Or scikit-learn skips one estimator check.
# Two workers with a BLAS thread for each core fight over the cores, and take nearly twice as long.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from chance import FALSE_ALARMS
from hypothesis import settings
from seeds import shift_seeds

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--seed-shift", type=int, default=0, help="give every seed another stream")


def pytest_configure(config):
    # Other warnings stay errors. Tests of these checks record them, which bypasses the filter.
    for message in FALSE_ALARMS:
        config.addinivalue_line("filterwarnings", f"ignore:{message}:sklearn_eiv.EIVWarning")
    if shift := config.getoption("seed_shift"):
        patch = pytest.MonkeyPatch()
        config.add_cleanup(patch.undo)
        shift_seeds(shift, patch)
        config.option.hypothesis_seed = shift
        settings.register_profile("shifted", settings.get_profile("seeded"), derandomize=False)
        settings.load_profile("shifted")


@pytest.fixture(scope="session")
def data_folder():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SKLEARN_EIV_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set SKLEARN_EIV_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def read_csv(data_folder):
    return lambda name: pd.read_csv(data_folder / f"{name}.csv")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def close_figures():
    """Before each test, since a doctest that ran last leaves its figures open."""
    plt.close("all")
