"""Exact draws of independent neurons: first D, then w given D, then I given both."""

import math

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.networks.network import Network
from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.activations import GAIN_ACTIVATIONS, activation_named
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.threads import on_cores, one_blas_thread
from maxent_ppl.support.types import Floats

from .parameters import LinearParameters
from .pinning import pinned_weights

_BLOCK = 2**17  # numbers per block, so that a block's temporaries stay in cache
_NEURONS_PER_PINNED_CONTEXT = 20


def sample(
    maxent: LinearParameters,
    neurons: int | None,
    *,
    seed: seeds.Seed,
    pinned: bool,
    activation: str | None,
) -> Network:
    """Implement `MaxEnt.sample`."""
    fixed = None if isinstance(maxent.gains, str) else maxent.gains
    if neurons is None and fixed is not None:
        neurons = len(fixed)
    neurons = checks.count(neurons, "neurons", maximum=limits.MAX_NEURONS)
    seed = seeds.as_int(seed)
    phi = None if activation is None else activation_named(activation, GAIN_ACTIVATIONS)
    copies = 5 if pinned or phi else 1.1
    size = copies * 8 * neurons * (1 + maxent.inputs + maxent.contexts)
    limits.require_memory(size, f"{neurons:,} neurons", "Draw fewer at a time.")

    settings = {"source": "maxent", "seed": seed, "pinned": bool(pinned), "gains": maxent.gain_kind}
    settings |= {"variance": maxent.variance}
    keep = fixed is not None and len(fixed) == neurons
    w, I, D = _draw(maxent, neurons, seed, fixed if keep else None)
    if phi is None and not pinned:
        return Network._adopting(w, I, D, settings)
    rng = seeds.generator(seed, "context weights")
    H = None if activation is None else GAIN_ACTIVATIONS[activation](D, rng)
    if pinned:
        activity = phi.function(H) if phi and H is not None else None
        w, I = pinned_weights(maxent, D, seeds.generator(seed, "pinned"), activity)
        if neurons < _NEURONS_PER_PINNED_CONTEXT * maxent.contexts:
            warn(
                f"Pinning only {neurons} neurons to {maxent.contexts} contexts distorts their "
                f"variances. Draw at least {_NEURONS_PER_PINNED_CONTEXT} for each context."
            )
    return Network(w, I, D, H, activation, settings)


def sample_weights(
    maxent: LinearParameters, D: ArrayLike, seed: seeds.Seed
) -> tuple[Floats, Floats]:
    gains, _ = maxent.checked_gains(D)
    if gains.size == 0:
        raise InputError("D is empty. Give the gains of at least one neuron.")
    rows = gains.reshape(-1, maxent.contexts)
    w, I, _ = _draw(maxent, len(rows), seeds.as_int(seed), rows)
    return w.reshape(gains.shape[:-1]), I.reshape(*gains.shape[:-1], maxent.inputs)


def _draw(
    maxent: LinearParameters,
    neurons: int,
    seed: int,
    gains: Float[np.ndarray, "neurons contexts"] | None,
) -> tuple[
    Float[np.ndarray, " neurons"],
    Float[np.ndarray, "neurons inputs"],
    Float[np.ndarray, "neurons contexts"],
]:
    """Draw w, I and D in parallel blocks, or only w and I if the `gains` are given.

    Each block has its own random stream, so the result does not depend on the number of cores.
    """
    w, I = np.empty(neurons), np.empty((neurons, maxent.inputs))
    D = np.empty((neurons, maxent.contexts)) if gains is None else gains
    law, step = maxent.law, max(_BLOCK // max(maxent.contexts, maxent.inputs), 1)
    input_scale = (2 * (maxent.beta[0] if maxent.symmetric else maxent.beta)) ** -0.5

    def fill(start: int) -> None:
        rng, rows = seeds.generator(seed, "neurons", start), slice(start, start + step)
        gap = law.draw(rng, D[rows]) if gains is None else law.gap(D[rows])
        # In units of 1/√(2α) and 1/√(2β): w ~ N(0, 1 / gap) and I ~ N(w G D, 1).
        output = rng.standard_normal(len(gap)) / np.sqrt(gap)
        inputs = rng.standard_normal(out=I[rows])
        drive = law.drive(D[rows])
        drive *= output[:, None]
        inputs += drive
        inputs *= input_scale
        w[rows] = output / math.sqrt(2 * maxent.alpha)

    if neurons <= step:
        fill(0)
    else:
        with one_blas_thread():
            on_cores(fill, range(0, neurons, step))
    return w, I, D
