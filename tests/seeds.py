"""Gives every seed another stream, for `pytest --seed-shift N`."""

import sys

import numpy as np

from sklearn_eiv._input.parameters import seed_sequence


def shift_seeds(shift, patch):
    """Move each seed of `default_rng`, and each integer `random_state`.

    The package turns `random_state` into a `SeedSequence` before it calls joblib, so the workers
    get the shifted one.
    """

    def moved(seed):
        if isinstance(seed, list):
            return [*map(moved, seed)]
        if isinstance(seed, int | np.integer) and seed >= 0:
            return int(seed) + shift * 2**32  # A small step would give a loop its own seeds again.
        return seed

    default_rng = np.random.default_rng
    patch.setattr(np.random, "default_rng", lambda seed=None: default_rng(moved(seed)))
    for name, module in list(sys.modules.items()):
        if name.startswith("sklearn_eiv.") and hasattr(module, "seed_sequence"):
            patch.setattr(module, "seed_sequence", lambda seed: seed_sequence(moved(seed)))
