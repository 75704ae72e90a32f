"""Gives every seed another stream, for `pytest --seed-shift N`."""

import numpy as np


class ShiftedSequence(np.random.SeedSequence):
    """What an integer `random_state` becomes. Those that it spawns come with a key, and stay."""

    shift = 0

    def __init__(self, entropy=None, **spawned):
        super().__init__(entropy if spawned else moved(entropy, self.shift), **spawned)


def moved(seed, shift):
    if isinstance(seed, list):
        return [moved(part, shift) for part in seed]
    if isinstance(seed, int | np.integer) and seed >= 0:
        return int(seed) + shift * 2**32  # A small step would give a loop its own seeds again.
    return seed


def shift_seeds(shift, patch):
    """Move each seed of `default_rng`, and each `random_state`."""
    default_rng = np.random.default_rng
    patch.setattr(np.random, "default_rng", lambda seed=None: default_rng(moved(seed, shift)))
    patch.setattr(ShiftedSequence, "shift", shift)
    patch.setattr(np.random, "SeedSequence", ShiftedSequence)
