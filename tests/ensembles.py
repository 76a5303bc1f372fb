"""Small ensembles that several tests share."""

from functools import cache

import numpy as np
from reference import ENSEMBLE

import maxent_ppl as mp

TINY_TRIALS = mp.Trials(ENSEMBLE["inputs"], ENSEMBLE["targets"])
TINY = {"level": ENSEMBLE["level"], "held_out": 0, "progress": False}


def unit_columns(rng, *shape):
    values = rng.standard_normal(shape)
    return values / np.sqrt(np.mean(values**2, 0))


def tiny_layer(seed=0):
    weights = unit_columns(np.random.default_rng(seed), 8, 3)
    return mp.Layer(weights[:, :2], 2 * weights[:, 2:], activation="tanh")


@cache
def tiny(seed=0, effort=1.0):
    return mp.sample_ensemble(tiny_layer(), TINY_TRIALS, seed, effort=effort, **TINY)


def products(incoming, outgoing):
    """The means of wa, wb and ab, on any leading axes."""
    a, b, w = incoming[..., 0], incoming[..., 1], outgoing[..., 0]
    return np.stack([(w * a).mean(-1), (w * b).mean(-1), (a * b).mean(-1)], -1)
