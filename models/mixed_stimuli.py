"""A task that mixes three stimuli differently in each of two contexts.

The density is written as it stands: independent weights and gains, tilted by exp(w Iᵀ γ D). This
form is the easiest to edit. Near `mp.min_variance` it mixes slowly, because large weights hold the
gains in place; use the factorised form of binary_gains.py there.
"""

from functools import partial

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import xarray as xr

import maxent_ppl as mp

# In context c, the network answers the stimuli u with Σ_a TARGET[c][a] u[a].
TARGET = [[1.0, 0.5, 0.0], [0.0, -0.5, 1.0]]
OUTPUT_VARIANCE = 4.0
INPUT_VARIANCE = [3.0, 2.0, 4.0]


def model(maxent: mp.MaxEnt) -> None:
    w = numpyro.sample("w", dist.Normal(0.0, (2 * maxent.alpha) ** -0.5))  # exp(-α w²)
    with numpyro.plate("input", maxent.inputs):
        I = numpyro.sample("I", dist.Normal(0.0, (2 * maxent.beta) ** -0.5))  # exp(-β_a I_a²)
    with numpyro.plate("context", maxent.contexts):
        D = numpyro.sample("D", dist.Bernoulli(0.5))
    numpyro.factor("task", w * I @ jnp.dot(maxent.gamma, D))


def main(seed: int = 0) -> xr.DataTree:
    task = mp.Task(TARGET)
    maxent = mp.solve(task, output_variance=OUTPUT_VARIANCE, input_variance=INPUT_VARIANCE)
    fit = mp.run_mcmc(partial(model, maxent), draws=4000, seed=seed)
    diagnosis = mp.diagnose(fit, maxent)
    print(diagnosis, diagnosis.constraints.round(3), sep="\n\n")
    return fit


if __name__ == "__main__":
    main()
