"""Recurrent networks of plain neurons, arranged for the speed of their gradients.

A step takes as few matrix products as it can, and the backward pass keeps only the rates. So
JAX's own differentiation is about as fast as a pass written by hand, and still has every mode.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.types import AnyArray, Forwarded, PyTree
from maxent_ppl.tasks.decision import DecisionTask
from maxent_ppl.tasks.task import Task

from .elements import ACTIVATIONS, Weights, in_one_precision, lean_activation
from .noise import TrialNoise, normal_steps, shared_normal_steps

# A function from the rates and the inputs to the neurons' drive and the readout.
Products = Callable[[Array, Array], list[Array]]


def rnn(
    weights: Weights,
    inputs: Array,
    key: Array | TrialNoise,
    *,
    activation: str,
    form: str,
    readout: str,
    step_size: float | Floats,
    noise: float,
    hidden: bool,
) -> Array:
    weights, u = in_one_precision(weights, inputs)
    (trials, steps, _), N = u.shape, len(weights["input_weights"])
    phi, current = lean_activation(activation), form == "current"
    a, b = np.array(step_size, u.dtype), weights.get("biases")
    leaks = bool((a < 1).any())

    # The products that feed the rates back also read them out, unless something else is read.
    w = weights["output_weights"].T / N
    reads_rates = not hidden and (readout == "rates" or not current)
    connect = _full_rank if "recurrent" in weights else _low_rank
    axis, products = connect(weights, a if current else 1, w if reads_rates else w[:0])

    def each(values: AnyArray) -> AnyArray:
        """One value for each neuron, or one for all, laid along the neurons' axis."""
        return values.reshape((-1, 1) if axis == 0 else (1, -1))

    def feed(h: Array, r: Array, u: Array, source: PyTree) -> tuple[Array, Array]:
        """The next step's argument of φ, and this step's readout of r."""
        x, y = products(r, u)
        if current and leaks:
            x += each(1 - a) * h
        return x + noise * normals(source).astype(x.dtype) if noise else x, y

    def step(
        state: tuple[Array, Array], given: tuple[Array, PyTree]
    ) -> tuple[tuple[Array, Array], Array]:
        h, x = state
        if current:
            h, r = x, phi(x)
        else:
            h = r = each(1 - a) * h + each(a) * phi(x) if leaks else phi(x)
        x, y = feed(h, r, *given)
        if hidden:
            y = r
        elif not reads_rates:
            seen = h if readout == "state" else r if b is None else phi(h - each(b))
            y = w @ seen if axis == 0 else seen @ w.T
        return (h, x), y

    shape = (N, trials) if axis == 0 else (trials, N)
    sources, normals = _noise(key, steps + 1, shape, axis)
    u = u if b is None else jnp.pad(u, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    u = jnp.moveaxis(u, 0, 2 - axis)  # steps first
    h = jnp.zeros(shape, u.dtype) + each(weights.get("initial_state", np.zeros(1, u.dtype)))
    x, _ = feed(h, phi(h) if current else h, u[0], jax.tree.map(lambda s: s[0], sources))
    # Each step is fed the next one's inputs; what the last one is fed goes nowhere.
    later = jnp.roll(u, -1, axis=0), jax.tree.map(lambda s: s[1:], sources)
    _, y = jax.lax.scan(step, (h, x), later)
    y = jnp.moveaxis(y, 2 - axis, 0)
    return y if hidden else y + weights.get("output_biases", 0)


def _noise(
    key: Array | TrialNoise, steps: int, shape: tuple[int, int], axis: int
) -> tuple[PyTree, Callable[[PyTree], Array]]:
    """What each step needs to make its noise, and the function that makes it."""
    if not isinstance(key, TrialNoise):
        return normal_steps(key, steps, shape)
    patterns, signs = shared_normal_steps(key, steps, shape[axis])
    return ((patterns, signs) if axis == 0 else (signs, patterns)), lambda pair: jnp.outer(*pair)


def _input_columns(weights: Weights) -> list[Array]:
    """Biases are the weights of an input that is 1: a product costs less than a sum over trials."""
    return [weights[name] for name in ("input_weights", "biases") if name in weights]


def _full_rank(weights: Weights, scale: AnyArray | int, readout: Array) -> tuple[int, Products]:
    """The neurons' axis, and one product a step. With trials last, any N vectorises well."""
    J = weights["recurrent"]
    into = (jnp.column_stack([J, *_input_columns(weights)]).T * scale).T
    matrix = jnp.vstack([into, jnp.pad(readout, [(0, 0), (0, into.shape[1] - len(J))])])

    def products(r: Array, u: Array) -> list[Array]:
        return jnp.split(matrix @ jnp.vstack([r, u]), [len(J)])

    return 0, jax.checkpoint(products, prevent_cse=False)  # or r would be kept twice


def _low_rank(weights: Weights, scale: AnyArray | int, readout: Array) -> tuple[int, Products]:
    """The neurons' axis, and two thin products a step. Neurons last is twice as fast."""
    m, n = weights["m"], weights["n"]
    into = jnp.column_stack([m, *_input_columns(weights)]).T * scale
    out_of = jnp.vstack([n.T / len(n), readout])

    def products(r: Array, u: Array) -> list[Array]:
        kappa, y = jnp.split(jnp.einsum("ti,ki->tk", r, out_of), [n.shape[1]], axis=1)
        return [jnp.hstack([kappa, u]) @ into, y]

    return 1, products


def rank_one(
    weights: Weights,
    inputs: Array,
    key: Array | TrialNoise,
    *,
    target: Floats | None,
    **options: Forwarded,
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
