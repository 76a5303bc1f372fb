"""The gradient of a squared loss through a full-rank `RNN`, in float32 and without noise.

Ours takes batches of trials, on one thread for each core, as an ensemble's chains do. The baselines
take all trials at once, and their libraries spread that over the cores.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

import maxent_ppl as mp
from maxent_ppl.support.limits import cores

from .measure import race, timed

_TRIALS, _STEPS, _INPUTS, _OUTPUTS, _BATCH, _STEP_SIZE = 1024, 64, 4, 2, 128, 0.2
_Weights = dict[str, Any]


@partial(jax.jit, static_argnums=0)
def _in_batches(function: Any, weights: _Weights, inputs: Any, targets: Any) -> _Weights:
    def loss(weights: _Weights, u: Any, y: Any) -> jax.Array:
        return jnp.sum((function(weights, u, jax.random.key(0)) - y) ** 2)

    def add(total: _Weights, batch: Any) -> tuple[_Weights, None]:
        return jax.tree.map(jnp.add, total, jax.grad(loss)(weights, *batch)), None

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, weights), (inputs, targets))[0]


def _ours(function: Any, weights: _Weights, inputs: Any, targets: Any, _: int) -> _Weights:
    def part(u: Any, y: Any) -> _Weights:
        return jax.device_get(_in_batches(function, weights, u, y))

    batches = [x.reshape(-1, _BATCH, *x.shape[1:]) for x in (inputs, targets)]
    threads = min(cores(), len(batches[0]))
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(part, *(np.array_split(x, threads) for x in batches))
    return jax.tree.map(lambda *terms: sum(terms), *parts)


def _step(xp: Any, weights: _Weights, state: Any, u: Any) -> tuple[Any, Any]:
    """The same equations for both baselines."""
    h, r = state
    drive = r @ weights["recurrent"].T + u @ weights["input_weights"].T + weights["biases"]
    h = h + _STEP_SIZE * (drive - h)
    r = xp.tanh(h)
    return (h, r), r @ weights["output_weights"] / r.shape[1]


@jax.jit
@jax.grad
def _scan(weights: _Weights, inputs: Any, targets: Any, _: int) -> jax.Array:
    h = jnp.zeros((len(inputs), len(weights["biases"])))
    outputs = jax.lax.scan(partial(_step, jnp, weights), (h, h), inputs.swapaxes(0, 1))[1]
    return jnp.sum((outputs.swapaxes(0, 1) - targets) ** 2)


def _pytorch(arrays: _Weights, inputs: Any, targets: Any, _: int) -> _Weights:
    weights = {name: torch.tensor(x, requires_grad=True) for name, x in arrays.items()}
    state, outputs = (torch.zeros(len(inputs), len(arrays["biases"])),) * 2, []
    for u in torch.from_numpy(inputs).unbind(1):
        state, output = _step(torch, weights, state, u)
        outputs.append(output)
    (torch.stack(outputs, 1) - torch.from_numpy(targets)).square().sum().backward()
    return {name: x.grad for name, x in weights.items()}


def _product_rate() -> float:
    """The best rate of a large float32 matrix product in either library, in operations a second."""
    x = np.ones((2048, 2048), np.float32)
    squares = [partial(lambda x, _: x @ x, y) for y in (jnp.asarray(x), torch.from_numpy(x))]
    return 2 * len(x) ** 3 / min(timed(square, 0).seconds for square in 3 * squares)


def rows() -> Iterator[str]:
    rng, peak = np.random.default_rng(0), _product_rate()
    u, y = (rng.standard_normal((_TRIALS, _STEPS, n), np.float32) for n in (_INPUTS, _OUTPUTS))
    for N in (100, 512):
        J, W, w, b = (rng.normal(size=size) for size in [(N, N), (N, _INPUTS), (N, _OUTPUTS), N])
        rnn = mp.RNN(J / N**0.5, W, w, b, step_size=_STEP_SIZE)
        weights = {name: x.astype(np.float32) for name, x in rnn.weights.items()}
        ours = partial(_ours, rnn.function, weights, u, y)
        for name, gradient in (("a plain scan", _scan), ("PyTorch", _pytorch)):
            baseline = partial(gradient, weights, u, y)
            work = f"Gradient of an RNN, N = {N}, {_TRIALS:,} trials, against {name}"
            yield race(work, ours, baseline)
            found, expected = ours(0)["recurrent"], np.asarray(baseline(0)["recurrent"])
            np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())
        # J takes one product forward and two back, at two operations for each term.
        rate = 6 * N**2 * _TRIALS * _STEPS / min(timed(ours, 0).seconds for _ in range(3))
        figures = f"{rate / 1e9:.0f} GFLOP/s | {peak / 1e9:.0f} GFLOP/s | {rate / peak:.2f}×"
        yield f"| Its products with J, N = {N}, against one large product | {figures} | none |"
