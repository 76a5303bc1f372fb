"""The exact sampler against NumPy's normals, and against the paper's random walk."""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import maxent_ppl as mp

from .measure import effective_draws, race, timed

_NEURONS = 2**19
_WARMUP = 32


@partial(jax.jit, static_argnames="chains")
def metropolis(key: Any, G: Any, step: float, chains: int) -> tuple[Any, Any, Any]:
    """Q, w and I from reflected random walks, (chains, draws, ...), the weights in their units."""
    keys = jax.random.split(key, 5)
    length = _WARMUP + _NEURONS // chains

    def gap(D: Any) -> Any:
        return 1 - ((D @ G.T) ** 2).sum(-1)

    def move(state: Any, noise: Any) -> tuple[Any, Any]:
        (D, old), (jump, uniform) = state, noise
        proposal = 1 - jnp.abs((D + step * jump) % 2 - 1)
        accept = uniform**2 * (new := gap(proposal)) < old
        state = jnp.where(accept[:, None], proposal, D), jnp.where(accept, new, old)
        return state, state

    start = jax.random.uniform(keys[0], (chains, len(G)))
    jumps = jax.random.normal(keys[1], (length, *start.shape))
    uniforms = jax.random.uniform(keys[2], (length, chains))
    _, (D, gaps) = jax.lax.scan(move, (start, gap(start)), (jumps, uniforms))
    D, gaps = D[_WARMUP:], gaps[_WARMUP:]
    w = jax.random.normal(keys[3], gaps.shape) / jnp.sqrt(gaps)
    return 1 - gaps.T, w, w[..., None] * (D @ G.T) + jax.random.normal(keys[4], D.shape)


def _against_metropolis(contexts: int, factor: float) -> str:
    task = mp.input_selection(contexts)
    maxent = mp.solve(task, factor * mp.min_variance(task, "continuous"), "continuous")
    G = maxent.gamma / np.sqrt(4 * maxent.alpha * maxent.beta[0])

    def walk(step: float, chains: int, seed: int) -> Any:
        return metropolis(jax.random.key(seed), G, step, chains)

    def worth(result: Any) -> float:
        Q = maxent.Q(result.gains).reshape(4, -1) if isinstance(result, mp.Network) else result[0]
        return effective_draws(Q)

    def rate(tuning: tuple[float, int]) -> float:
        run = timed(partial(walk, *tuning), 0)
        return worth(run.result) / run.seconds

    best = max(product((0.3, 1.0, 3.0), (4, 256)), key=rate)
    jax.clear_caches()
    name = f"Exact draws of Q, continuous, K = {contexts}, σ² at {factor} × the bound"
    return race(name, partial(maxent.sample, _NEURONS), partial(walk, *best), worth=worth)


def rows() -> Iterator[str]:
    maxent, N = mp.solve(mp.input_selection(10), 2.0), 10**6

    def normals(seed: int) -> np.ndarray:
        return np.random.default_rng(seed).standard_normal((N, 1 + maxent.inputs))

    yield race("10⁶ exact neurons, binary, K = 10", partial(maxent.sample, N), normals, 15)
    tracemalloc.start()
    maxent.sample(N)
    peak, result = tracemalloc.get_traced_memory()[1], 8 * N * 21
    tracemalloc.stop()
    sizes = f"{peak / 1e6:.0f} MB | {result / 1e6:.0f} MB | {peak / result:.2f}×"
    yield f"| Their peak memory (baseline: the result) | {sizes} | |"
    with jax.enable_x64(True):
        for contexts, factor in product((2, 10), (1.001, 3)):
            yield _against_metropolis(contexts, factor)
