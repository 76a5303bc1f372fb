"""`StackedNetwork`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .elements import ACTIVATIONS, Weights, in_one_precision


def stack(
    weights: Weights, inputs: Array, key: Array, *, layers: Sequence[Any], last_step: bool
) -> Array:
    weights, x = in_one_precision(weights, inputs)
    x = jnp.moveaxis(x, 0, -2)  # steps first
    for index, pairs in enumerate(layers):
        options, prefix = dict(pairs), f"{index}."
        own = {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}
        x = (_cell if "kind" in options else _dense)(own, x, **options)
    return x[-1] if last_step else jnp.moveaxis(x, -2, 0)


def _dense(weights: Weights, x: Array, activation: str) -> Array:
    return ACTIVATIONS[activation](x @ weights["weights"].T + weights.get("biases", 0))


def _cell(
    weights: Weights,
    inputs: Array,
    kind: str,
    activation: str,
    gate_activation: str,
    gates: tuple[str, ...],
) -> Array:
    phi, sigma = ACTIVATIONS[activation], ACTIVATIONS[gate_activation]
    names, zeros = gates or ("candidate",), jnp.zeros(len(weights["recurrent"]), inputs.dtype)
    W, U, b, c = (
        dict(zip(names, jnp.split(weights.get(array, zeros), len(names)), strict=True))
        for array in ("input_weights", "recurrent", "biases", "recurrent_biases")
    )

    def step(state: tuple[Array, Array], x: dict[str, Array]) -> tuple[Any, Array]:
        h, s = state

        def y(name: str, h: Array = h) -> Array:
            return h @ U[name].T + c[name]

        gate = {name: sigma(x[name] + y(name)) for name in names if name != "candidate"}
        if kind == "gru":
            new = phi(x["candidate"] + gate["reset"] * y("candidate"))
        else:
            new = phi(x["candidate"] + y("candidate", gate.get("reset", 1) * h))
        if kind == "lstm":
            s = gate["forget"] * s + gate["input"] * new
            new = gate["output"] * phi(s)
        elif gates:
            new += gate["update"] * (h - new)
        return (new, s), new

    first = jnp.zeros((inputs.shape[1], len(U["candidate"])), inputs.dtype)
    drives = {name: inputs @ W[name].T + b[name] for name in names}
    return jax.lax.scan(step, (first, first), drives)[1]
