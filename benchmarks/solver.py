"""Newton's method against the paper's: Adam on the dual, summed over gain patterns.

The baseline is compiled whole, uses the symmetry to keep four multipliers, reduces each pattern to
two numbers beforehand, and gets the best learning rate and the fewest points that suffice.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import qmc

import maxent_ppl as mp
from maxent_ppl.nulls.linear.distribution import Eigenvalues
from maxent_ppl.nulls.linear.gains.vertices import patterns
from maxent_ppl.nulls.linear.solution_table import solution_table

from .measure import Work, race

_RATES = (0.3, 0.1, 0.03, 0.01)
_MAX_STEPS = 20_000
_VARIANCES = np.geomspace(2.0, 20.0, 1000)


@jax.jit
def adam(modes: Any, K: int, variance: float, rate: float, tolerance: float) -> tuple[Any, Any]:
    """(α, β, s, t) and the number of steps."""

    def Q(x: Any, modes: Any) -> Any:
        return jnp.exp(2 * x[2:] - x[0] - x[1]) / 4 @ modes

    def dual(x: Any) -> Any:
        log_Z = jnp.log(jax.lax.rsqrt(1 - Q(x, modes)).mean()) - x[0] / 2 - K * x[1] / 2
        return log_Z + weights @ jnp.exp(x)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, gradient, steps = carry
        move, state = optimiser.update(gradient, state)
        move = jax.lax.while_loop(lambda m: Q(x + m, widest).max() >= 1, lambda m: m / 2, move)
        return x + move, state, jax.grad(dual)(x + move), steps + 1

    def unfinished(carry: tuple[Any, ...]) -> Any:
        x, _, gradient, steps = carry
        # The errors of the constraints, on the scale of `MaxEnt.residual`.
        errors = gradient / (weights * jnp.exp(x)) * jnp.array([1, 1, 1, 1 / K])
        return (jnp.abs(errors).max() > tolerance) & (steps < _MAX_STEPS)

    ones = jnp.minimum(jnp.arange(32), K)
    widest = jnp.stack([ones - ones**2 / K, ones**2 / K])
    weights, optimiser = jnp.array([variance, K * variance, 1 - K, -1]), optax.adam(rate)
    x = jnp.log(jnp.array([0.5, 0.5, 1 / K, 1 / K**2]) / variance)
    x, _, _, steps = jax.lax.while_loop(
        unfinished, step, (x, optimiser.init(x), jax.grad(dual)(x), 0)
    )
    return jnp.exp(x), steps


def _modes(D: np.ndarray) -> Any:
    return jnp.asarray([D.var(1), D.mean(1) ** 2]) * D.shape[1]


def _tuned(
    solved: mp.MaxEnt, candidates: Iterator[np.ndarray], tolerance: float
) -> tuple[Any, ...]:
    """The arguments of the cheapest run of `adam` whose true residual is within the tolerance."""
    for D in candidates:
        good = []
        for rate in _RATES:
            arguments = _modes(D), solved.contexts, solved.variance, rate, tolerance / 2
            multipliers, steps = adam(*arguments)
            alpha, beta, s, t = multipliers.tolist()
            gamma, beta = Eigenvalues(s, t), np.full(solved.inputs, beta)
            if (
                replace(solved, alpha=alpha, beta=beta, coupling_multipliers=gamma).residual
                < tolerance
            ):
                good.append((int(steps), rate, arguments))
        if good:
            jax.clear_caches()  # so that its compilation is reported
            steps, _, arguments = min(good)
            return arguments, f"baseline: {steps} steps on {len(D):,} points"
    raise RuntimeError("The baseline did not reach the accuracy.")


def _many_variances(solved: mp.MaxEnt, baseline: Work) -> Iterator[str]:
    """All of them against one solve of the baseline, so a ratio of 1 is 1,000 times a solve."""
    task, drawn = solved.task, solved.sample(1)
    neuron = np.column_stack([drawn.output_weights, drawn.input_weights, drawn.gains])[0]
    log_prob = jax.jit(lambda variances: mp.MaxEntNeuron(task, variances).log_prob(neuron))

    def first_use(_: int) -> Any:
        solution_table.__wrapped__(task, "binary")  # past the cache
        return log_prob(_VARIANCES)

    name = "MaxEntNeuron at 1,000 variances, binary, K = 16{} (baseline: one solve)"
    yield race(name.format(""), lambda _: log_prob(_VARIANCES), baseline, calls=15)
    yield race(name.format(", with the set-up of the task"), first_use, baseline)


def rows() -> Iterator[str]:
    def solver(contexts: int, variance: float, gains: str) -> Any:
        return lambda _: mp.solve(mp.input_selection(contexts), variance, gains)

    binary, continuous = solver(16, 3.0, "binary"), solver(10, 20.0, "continuous")
    sobol = (qmc.Sobol(10, rng=0).random_base2(bits) for bits in range(8, 21))
    with jax.enable_x64(True):
        exact, cost = _tuned(binary(0), iter([patterns(16)]), 1e-6)
        yield race(f"Solve, binary, K = 16 ({cost})", binary, lambda _: adam(*exact), calls=15)
        yield from _many_variances(binary(0), lambda _: adam(*exact))
        rough, cost = _tuned(continuous(0), sobol, 1e-4)
        name = f"Solve, continuous, K = 10 ({cost})"
        yield race(name, continuous, lambda _: adam(*rough), calls=15)
    large = solver(1000, 200.0, "continuous")
    yield race(
        "Solve, continuous, K = 1000 (baseline: ours at K = 10)", large, continuous, calls=15
    )
