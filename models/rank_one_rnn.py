"""A rank-one recurrent network that makes context-dependent decisions, with no training.

Linearised in context c, its state follows dκ/dt = (E[n D_c m] - 1) κ + Σ_a E[n D_c I_a] u_a. That
is the feed-forward problem with n as the output weight and m as one more input.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import Predictive

import maxent_ppl as mp

# The columns are I_1, I_2 and m. Feedback above 1 makes the network hold its choice.
TARGET = [[0.4, 0.0, 1.1], [0.0, 0.4, 1.1]]
PAIRS = 4096
SILENCING = 5.0  # a context weight at which tanh has the gain 0.0002


def model(maxent: mp.MaxEnt) -> None:
    alpha, beta = maxent.alpha, maxent.beta

    # With few contexts every pattern of gains can be listed. The model then has no factor, so
    # running it forward gives exact neurons.
    patterns = jnp.array(list(itertools.product([0.0, 1.0], repeat=maxent.contexts)))
    fields = patterns @ maxent.gamma.T
    Q = jnp.sum(fields**2 / (4 * alpha * beta), axis=1)
    k = numpyro.sample("pattern", dist.Categorical(logits=-0.5 * jnp.log1p(-Q)))
    numpyro.deterministic("D", patterns[k])

    n = numpyro.sample("n", dist.Normal(0.0, (2 * alpha * (1 - Q[k])) ** -0.5))
    with numpyro.plate("input", maxent.inputs):
        numpyro.sample("I_and_m", dist.Normal(n * fields[k] / (2 * beta), (2 * beta) ** -0.5))


def main(seed: int = 0) -> mp.RankOneRNN:
    maxent = mp.solve(mp.Task(TARGET), output_variance=4.0, input_variance=1.0)
    drawn = Predictive(model, num_samples=PAIRS)(jax.random.key(seed), maxent)

    # A cue silences a neuron by saturating it. Each neuron has a twin that is saturated the other
    # way, so that the cue alone does not push κ towards either choice.
    n, I_and_m = (np.concatenate([drawn[name]] * 2) for name in ("n", "I_and_m"))
    H = SILENCING * (1 - drawn["D"])
    rnn = mp.RankOneRNN(I_and_m[:, -1], n, I_and_m[:, :-1], np.concatenate([H, -H]), "tanh")

    print(
        "Couplings of I_1, I_2 and m in each context:", rnn.linearize().coupling.round(2), sep="\n"
    )
    print("\nFixed points in the first context:", rnn.fixed_points(0).round(2), sep="\n")
    print(f"\nAccuracy on 200 trials: {rnn.accuracy(trials=200, seed=seed):.2f}")
    return rnn


if __name__ == "__main__":
    main()
