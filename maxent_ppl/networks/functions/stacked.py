"""`StackedNetwork`."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from maxent_ppl.support.types import Forwarded

from .elements import Weights, in_one_precision, lean_activation

State = tuple[Array, Array]  # h, and the s of an LSTM
LayerOptions = tuple[tuple[str, Forwarded], ...]  # pairs, since a static argument must be hashable
Advance = Callable[[State, Array], tuple[State, Array]]


@partial(jax.jit, static_argnames=("layers", "last_step"))  # or each `run` would compile anew
def stack(
    weights: Weights, inputs: Array, key: Array, *, layers: Sequence[LayerOptions], last_step: bool
) -> Array:
    weights, x = in_one_precision(weights, inputs)
    stages = [
        ({k.split(".")[1]: v for k, v in weights.items() if k.startswith(f"{index}.")}, dict(pairs))
        for index, pairs in enumerate(layers)
    ]
    if not any("kind" in options for _, options in stages):
        for own, options in stages:
            x = lean_activation(options["activation"])(x @ own["weights"].T + own.get("biases", 0))
        return x

    # Every layer takes its step in one scan, with the trials last, as in `recurrent`.
    advances, first = [], []
    for own, options in stages:
        advances.append((_cell if "kind" in options else _dense)(own, **options))
        neurons = own["recurrent"].shape[1] if "kind" in options else 0
        first.append((jnp.zeros((neurons, len(x)), x.dtype),) * 2)

    def step(states: list[State], x: Array) -> tuple[list[State], Array]:
        new = []
        for advance, state in zip(advances, states, strict=True):
            state, x = advance(state, x)
            new.append(state)
        return new, x

    outputs = jnp.moveaxis(jax.lax.scan(step, first, jnp.moveaxis(x, 0, 2))[1], 2, 0)
    return outputs[:, -1] if last_step else outputs


def _by_column(activation: str) -> Callable[[Array], Array]:
    phi = lean_activation(activation)
    return jax.vmap(phi, 1, 1) if activation.endswith("softmax") else phi


def _affine(*columns: Array) -> Callable[..., Array]:
    """One product for several matrices side by side, and biases as the last of them."""
    matrix = jnp.column_stack(columns)
    return lambda *xs: matrix @ jnp.vstack([*xs, jnp.ones_like(xs[0][:1])])


def _dense(weights: Weights, activation: str) -> Advance:
    W, phi = weights["weights"], _by_column(activation)
    drive = _affine(W, weights.get("biases", jnp.zeros_like(W[:, 0])))
    return lambda state, x: (state, phi(drive(x)))


def _cell(
    weights: Weights, kind: str, activation: str, gate_activation: str, gates: tuple[str, ...]
) -> Advance:
    """The formulas are in `Cell`."""
    phi, sigma = _by_column(activation), _by_column(gate_activation)
    names, zeros = gates or ("candidate",), jnp.zeros_like(weights["recurrent"][:, 0])
    U, W, b, c = (
        dict(zip(names, jnp.split(weights.get(array, zeros), len(names)), strict=True))
        for array in ("recurrent", "input_weights", "biases", "recurrent_biases")
    )
    rows = {name: (U[name], W[name], b[name] + c[name]) for name in names}
    # A GRU's candidate needs a product of its own, for the part that its reset gate keeps apart.
    if kind == "gru":
        rows["candidate"] = U["candidate"], jnp.zeros_like(W["candidate"]), c["candidate"]
        apart = _affine(W["candidate"], b["candidate"])
    elif kind == "gru-reset-before":
        apart = _affine(*rows.pop("candidate"))
    together = _affine(*map(jnp.concatenate, zip(*rows.values(), strict=True)))

    def advance(state: State, x: Array) -> tuple[State, Array]:
        h, s = state
        drive = dict(zip(rows, jnp.split(together(h, x), len(rows)), strict=True))
        gate = {name: sigma(drive[name]) for name in names if name != "candidate"}
        if kind == "gru":
            drive["candidate"] = apart(x) + gate["reset"] * drive["candidate"]
        elif kind == "gru-reset-before":
            drive["candidate"] = apart(gate["reset"] * h, x)
        new = phi(drive["candidate"])
        if kind == "lstm":
            s = gate["forget"] * s + gate["input"] * new
            new = gate["output"] * phi(s)
        elif gates:
            new += gate["update"] * (h - new)
        return (new, s), new

    return advance
