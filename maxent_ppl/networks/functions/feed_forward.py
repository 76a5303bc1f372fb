"""`Layer` and `Network`."""

import jax.numpy as jnp
from jax import Array

from maxent_ppl.support.checks import Floats

from .elements import ACTIVATIONS, Weights, in_one_precision


def layer(
    weights: Weights, inputs: Array, key: Array, *, activation: str, biased: bool, hidden: bool
) -> Array:
    weights, u = in_one_precision(weights, inputs)
    x = weights["incoming"]
    rates = ACTIVATIONS[activation](u @ x[:, :-1].T + x[:, -1] if biased else u @ x.T)
    if hidden:
        return rates
    return rates @ weights["outgoing"] / len(x) + weights.get("output_biases", 0)


def network(
    weights: Weights,
    inputs: Array,
    key: Array,
    *,
    hidden: bool,
    activation: str = "",
    gains: Floats | None = None,
) -> Array:
    weights, u = in_one_precision(weights, inputs)
    w, I = weights["output_weights"], weights["input_weights"]
    stimuli, cues = jnp.split(u, [I.shape[1]], axis=1)
    if gains is None:
        rates = ACTIVATIONS[activation](stimuli @ I.T + cues @ weights["context_weights"].T)
    else:
        rates = (cues @ gains.T.astype(u.dtype)) * (stimuli @ I.T)
    return rates if hidden else rates @ w[:, None] / len(w)
