"""The usual way to fit an energy-based model: Adam on the multipliers, with persistent chains."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from maxent_ppl.networks.functions.elements import ACTIVATIONS
from maxent_ppl.nulls.nonlinear.solver.density import DualVector
from maxent_ppl.nulls.nonlinear.solver.problem import Problem

_STEPS = 100  # between looks at the result


class Tuning(NamedTuple):
    """The number of chains, and the step sizes.

    Attributes:
        rate: Adam's, for log α and log β.
        boost: That for λ is this many times larger, over Σ |y|.
        patience: After this many steps the rates fall as 1 / √steps.
    """

    chains: int
    rate: float
    boost: float
    patience: float = 1000.0


# Chosen from 17 settings tried on the task at K = 2, and from 7 on the decision network.
FOR_TASKS, FOR_NETWORK = Tuning(64, 0.003, 25), Tuning(512, 0.01, 10)


def estimates(problem: Problem, allowed: float, tuning: Tuning) -> Iterator[DualVector]:
    """Ever better multipliers, averaged over recent steps; `allowed` is the residual's length.

    Like the solver, it integrates the outgoing weights out and uses a task's symmetries.
    """
    phi, signs = ACTIVATIONS[problem.activation], problem.orbits.signs.astype(np.float32)
    probes, targets, membership = problem.all_probes, problem.targets, problem.membership
    unit = tuning.boost / np.abs(targets).sum()
    optimizer = optax.adam(lambda t: tuning.rate / jnp.sqrt(1 + t / tuning.patience))

    def multipliers(parameters: Any) -> DualVector:
        values: Any = jnp.exp(parameters[0]), jnp.exp(parameters[1]), unit * parameters[2]
        return DualVector(*values)

    def log_densities(parameters: Any, x: jax.Array) -> jax.Array:
        alpha, beta, lam = multipliers(parameters)
        f = phi(x @ probes) @ jnp.kron(signs[:, None] / len(signs), lam)
        return f**2 @ (0.25 / alpha) - x**2 @ (membership @ beta)

    def linear_terms(parameters: Any) -> jax.Array:
        alpha, beta, lam = multipliers(parameters)
        variances = jnp.sum(alpha - jnp.log(alpha) / 2) + beta @ membership.sum(0)
        return variances - jnp.vdot(lam, targets) + allowed * jnp.linalg.norm(lam)

    def step(carry: Any, count: jax.Array) -> tuple[Any, None]:
        parameters, average, state, x, size = carry
        ones = jnp.ones(len(x))
        kick, test = jax.random.split(jax.random.fold_in(jax.random.key(0), count))
        here, pull_back = jax.vjp(log_densities, parameters, x)
        sums, uphill = pull_back(ones)
        noise = jax.random.normal(kick, x.shape)
        proposed = x + size**2 / 2 * uphill + size * noise
        there, pull_back = jax.vjp(lambda x: log_densities(parameters, x), proposed)
        back = noise + size / 2 * (uphill + pull_back(ones)[0])
        odds = there - here + jnp.sum(noise**2 - back**2, axis=1) / 2
        accepted = odds > -jax.random.exponential(test, odds.shape)
        accepted &= jnp.linalg.norm(proposed, axis=1) < problem.radius
        rest = jax.grad(linear_terms)(parameters)
        change, state = optimizer.update(
            jax.tree.map(lambda a, b: a / len(x) + b, sums, rest), state
        )
        parameters, share = optax.apply_updates(parameters, change), 4 / (count + 4)
        average = jax.tree.map(lambda a, b: a + share * (b - a), average, parameters)
        size *= jnp.exp(0.1 * (accepted.mean() - 0.57))
        return (parameters, average, state, jnp.where(accepted[:, None], proposed, x), size), None

    advance = jax.jit(lambda carry, done: jax.lax.scan(step, carry, done + jnp.arange(_STEPS))[0])
    alpha, beta, _ = DualVector.gaussian(problem)
    first = tuple(map(jnp.float32, (np.log(alpha), np.log(beta), 1e-3 * targets)))
    x = jax.random.normal(jax.random.key(1), (tuning.chains, problem.incoming))
    carry, done = (first, first, optimizer.init(first), x, jnp.float32(0.5)), 0
    while True:
        carry, done = advance(carry, done), done + _STEPS
        yield DualVector(*(np.asarray(field, float) for field in multipliers(carry[1])))
