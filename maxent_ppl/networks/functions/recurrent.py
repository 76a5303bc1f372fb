"""`RNN` and `RankOneRNN`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.decision import DecisionTask
from maxent_ppl.tasks.task import Task

from .elements import ACTIVATIONS, Weights, in_one_precision


def rnn(
    weights: Weights,
    inputs: Array,
    key: Array,
    *,
    activation: str,
    form: str,
    readout: str,
    step_size: float | Floats,
    noise: float,
    hidden: bool,
) -> Array:
    weights, u = in_one_precision(weights, inputs)
    phi, W, a = ACTIVATIONS[activation], weights["input_weights"], np.array(step_size, u.dtype)
    N, current = len(W), form == "current"

    def step(h: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        u, key = given
        r = phi(h) if current else h
        if "recurrent" in weights:
            drive = r @ weights["recurrent"].T
        else:
            drive = r @ weights["n"] / N @ weights["m"].T
        drive += u @ W.T + weights.get("biases", 0)
        kick = noise * jax.random.normal(key, h.shape, h.dtype) if noise else 0
        h = h + a * (drive - h) + kick if current else h + a * (phi(drive + kick) - h)
        if readout == "unbiased-rates" and not hidden:
            return h, phi(h - weights.get("biases", 0))
        return h, phi(h) if current and (hidden or readout == "rates") else h

    first = jnp.zeros((len(u), N), u.dtype) + weights.get("initial_state", 0)
    keys = jax.random.split(key, u.shape[1])
    read = jax.lax.scan(step, first, (u.swapaxes(0, 1), keys))[1].swapaxes(0, 1)
    if hidden:
        return read
    return read @ weights["output_weights"] / N + weights.get("output_biases", 0)


def rank_one(
    weights: Weights, inputs: Array, key: Array, *, target: Floats | None, **options: Any
) -> Array:
    weights, u = in_one_precision(weights, inputs)
    m, n, I, H = (weights[name] for name in ("m", "n", "input_weights", "context_weights"))
    if (w := weights.get("output_weights")) is None:  # as in `RankOneRNN.readout`
        task = DecisionTask(target=None if target is None else Task(target))
        gains = jax.jvp(ACTIVATIONS[options["activation"]], (H,), (jnp.ones_like(H),))[1]
        agreement = jnp.sum(task.target_for(H.shape[1], I.shape[1]) * ((gains.T * n) @ I))
        w = jnp.where(agreement < 0, -m, m)
    general = {"m": m[:, None], "n": n[:, None], "output_weights": w[:, None]}
    general["input_weights"] = jnp.hstack([I, H])
    return rnn(general, u, key, form="current", readout="rates", **options)
