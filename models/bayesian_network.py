"""The Bayesian posterior of a whole gain-modulated network, sampled by NUTS.

Here a draw is a network, not a neuron, and there are no multipliers: the task enters as a
likelihood. As the network widens, each neuron's posterior tends to the maximum-entropy
distribution `mp.posterior_limit`.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

import maxent_ppl as mp

NEURONS = 100
PRIOR_VARIANCE = 4.0
TEMPERATURE = 0.5  # lower enforces the task more strictly
SUMMARIES = ["output_variance", "input_variance", "coupling"]


def model(task: mp.Task, neurons: int, prior_variance: float, temperature: float) -> None:
    prior = dist.Normal(0.0, prior_variance**0.5)
    with numpyro.plate("neuron", neurons):
        w = numpyro.sample("w", prior)
        I = numpyro.sample("I", prior.expand([task.inputs]).to_event())
        D = numpyro.sample("D", dist.Uniform(0.0, 1.0).expand([task.contexts]).to_event())

    coupling = numpyro.deterministic("coupling", (D.T * w) @ I / neurons)
    error = jnp.sum((coupling - task.target) ** 2)
    numpyro.factor("task", -neurons * error / (2 * temperature))

    numpyro.deterministic("output_variance", jnp.mean(w**2))
    numpyro.deterministic("input_variance", jnp.mean(I**2, axis=0))


def main(seed: int = 0) -> xr.DataTree:
    task = mp.input_selection(2)
    fit = mp.run_mcmc(partial(model, task, NEURONS, PRIOR_VARIANCE, TEMPERATURE), seed=seed)

    # Neurons can swap places and flip sign, so judge only what that leaves unchanged.
    print(mp.diagnose(fit, variables=SUMMARIES))

    limit = mp.posterior_limit(task, PRIOR_VARIANCE, TEMPERATURE, gains="continuous")
    for name in SUMMARIES:
        mean = fit["posterior"].dataset[name].mean(["chain", "draw"]).values
        print(f"\n{name}\n  {NEURONS} neurons: {mean.ravel().round(2)}")
        print(f"  wide limit:  {np.ravel(getattr(limit, name)).round(2)}")
    return fit


if __name__ == "__main__":
    main()
