"""A factor of your own on the weights, and how far it moves the constraints.

The multipliers were solved without the factor. With it, the neurons no longer have the variances
or the couplings that were asked for, so a network of them no longer performs the task.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import maxent_ppl as mp

VARIANCE = 2.0
PENALTY = 0.5


def model(maxent: mp.MaxEnt, penalty: float) -> None:
    # The maximum-entropy neuron, as in mixed_stimuli.py.
    w = numpyro.sample("w", dist.Normal(0.0, (2 * maxent.alpha) ** -0.5))
    with numpyro.plate("input", maxent.inputs):
        I = numpyro.sample("I", dist.Normal(0.0, (2 * maxent.beta) ** -0.5))
    with numpyro.plate("context", maxent.contexts):
        D = numpyro.sample("D", dist.Bernoulli(0.5))
    numpyro.factor("task", w * I @ jnp.dot(maxent.gamma, D))

    # Your factor: here, a cost on the size of the output weight.
    numpyro.factor("cost", -penalty * jnp.abs(w))

    # Their means are the constraints.
    numpyro.deterministic("output_variance", w**2)
    numpyro.deterministic("input_variance", I**2)
    numpyro.deterministic("coupling", w * jnp.outer(D, I))


def main(seed: int = 0) -> pd.DataFrame:
    maxent = mp.solve(mp.input_selection(2), VARIANCE)
    fit = mp.run_mcmc(partial(model, maxent, PENALTY), draws=4000, seed=seed)
    diagnosis = mp.diagnose(fit)

    asked = {"output_variance": maxent.output_variance}
    asked |= {f"input_variance[{a}]": value for a, value in enumerate(maxent.input_variance)}
    asked |= {f"coupling[{c},{a}]": value for (c, a), value in np.ndenumerate(maxent.coupling)}
    table = pd.DataFrame({"asked": asked}).join(diagnosis.table[["mean", "mcse"]])
    table["shift"] = table["mean"] - table["asked"]
    print(diagnosis, f"Under the factor exp(-{PENALTY} |w|):", table.round(3), sep="\n\n")
    return table


if __name__ == "__main__":
    main()
