"""Infer the weight scale σ² from observed neurons, with maximum entropy as the likelihood.

With binary gains, log p(w, I, D) = θ · (-w², -I², w I Dᵀ) - log Z(θ), where θ = (α, β, γ) solves
∇ log Z(θ) = (-σ², -σ², targetᵀ). NUTS needs dθ/dσ², which `mp.solve` does not give. So its
solutions on a grid are only a first guess, which Newton's method refines in JAX.

Z is a sum over all 2^K patterns of gains, so keep the contexts few.
"""

import itertools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax import Array
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

import maxent_ppl as mp

TRUE_VARIANCE = 3.0
NEURONS = 500
PRIOR_RANGE = 1.5, 20.0  # it must lie above mp.min_variance(task)


def pack(output: ArrayLike, inputs: ArrayLike, couplings: ArrayLike) -> Array:
    """One vector in the order of θ, from the shapes (), (inputs,) and (inputs, contexts)."""
    return jnp.hstack([output, inputs, jnp.ravel(couplings)])


def log_partition(theta: Array, task: mp.Task) -> Array:
    alpha, beta, gamma = theta[0], theta[1 : 1 + task.inputs], theta[1 + task.inputs :]
    patterns = np.array(list(itertools.product([0.0, 1.0], repeat=task.contexts)))
    fields = patterns @ gamma.reshape(task.inputs, task.contexts).T
    Q = jnp.sum(fields**2 / (4 * alpha * beta), axis=1)
    gaussian = jnp.log(jnp.pi / alpha) + jnp.log(jnp.pi / beta).sum()
    return gaussian / 2 + logsumexp(-0.5 * jnp.log1p(-Q))


def differentiable_solver(task: mp.Task, low: float, high: float) -> Callable[[Array], Array]:
    """θ as a function of σ² between `low` and `high`, with its exact first derivative."""
    bound = mp.min_variance(task)
    grid = bound + np.geomspace(low - bound, high - bound, 64)  # θ changes fastest near the bound
    table = jnp.stack([pack(m.alpha, m.beta, m.gamma) for m in map(partial(mp.solve, task), grid)])

    def newton(theta: Array, variance: Array) -> Array:
        moments = pack(-variance, jnp.full(task.inputs, -variance), task.target.T)
        miss = jax.grad(log_partition)(theta, task) - moments
        return theta - jnp.linalg.solve(jax.hessian(log_partition)(theta, task), miss)

    def multipliers(variance: Array) -> Array:
        fixed = jax.lax.stop_gradient(variance)
        guess = jax.vmap(partial(jnp.interp, fixed, grid), in_axes=1)(table)
        root = jax.lax.fori_loop(0, 4, lambda _, theta: newton(theta, fixed), guess)
        # One more step does not move a root, and its derivative is that of the implicit function.
        theta = newton(root, variance)
        return jnp.where(jnp.abs(theta - root).max() < 1e-4 * jnp.abs(root).max(), theta, jnp.nan)

    return multipliers


def log_likelihood(theta: Array, task: mp.Task, observed: mp.Network) -> Array:
    """Σ log p(w, I, D) over the neurons, which depends on them only through three moments."""
    moments = pack(-observed.output_variance, -observed.input_variance, observed.coupling.T)
    return observed.neurons * (theta @ moments - log_partition(theta, task))


def model(task: mp.Task, multipliers: Callable[[Array], Array], observed: mp.Network) -> None:
    variance = numpyro.sample("variance", dist.LogUniform(*PRIOR_RANGE))
    numpyro.factor("neurons", log_likelihood(multipliers(variance), task, observed))


def main(seed: int = 0) -> tuple[mp.Network, xr.DataTree]:
    task = mp.input_selection(2)
    observed = mp.solve(task, TRUE_VARIANCE).sample(NEURONS, seed)  # or mp.read_network(path)

    multipliers = differentiable_solver(task, *PRIOR_RANGE)
    fit = mp.run_mcmc(partial(model, task, multipliers, observed), kernel="nuts", seed=seed)
    print(mp.diagnose(fit))

    low, median, high = np.quantile(fit["posterior"]["variance"], [0.025, 0.5, 0.975])
    print(f"σ² = {median:.2f} (95% interval {low:.2f} to {high:.2f}); truly {TRUE_VARIANCE}")
    return observed, fit


if __name__ == "__main__":
    main()
