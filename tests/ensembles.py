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


BRIEF = TINY | {"effort": 0.05}


def brief(**options):
    return mp.sample_ensemble(tiny_layer(), TINY_TRIALS, **BRIEF | options)


brief_once = cache(brief)

TEACHER = unit_columns(np.random.default_rng(1), 24, 1)


def _line(weights, inputs, key):
    return inputs @ weights["w"]


def regression():
    """A linear network, on inputs whose expected loss is |w - TEACHER|² + noise²."""
    w = TEACHER + 0.1 * np.random.default_rng(2).standard_normal(TEACHER.shape)
    return mp.CustomNetwork(_line, {"w": np.float32(w / np.sqrt(np.mean(w**2)))})


def regression_batch(rng=None, noise=0.5):
    rng = rng or np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002
    inputs = rng.standard_normal((512, len(TEACHER)))
    return inputs, inputs @ TEACHER + noise * rng.standard_normal((512, 1))


def products(incoming, outgoing):
    """The means of wa, wb and ab, on any leading axes."""
    a, b, w = incoming[..., 0], incoming[..., 1], outgoing[..., 0]
    return np.stack([(w * a).mean(-1), (w * b).mean(-1), (a * b).mean(-1)], -1)
