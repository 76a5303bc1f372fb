"""One neuron with gains anywhere in [0, 1], sampled by NumPyro's own MCMC.

Every site is continuous, so NUTS runs the whole model. Continuous gains need larger weights than
binary ones: see `mp.min_variance(task, "continuous")`.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import maxent_ppl as mp

CONTEXTS = 2
VARIANCE = 4.0


def model(maxent: mp.MaxEnt) -> None:
    alpha, beta, gamma = maxent.alpha, maxent.beta, maxent.gamma

    # Integrating out (w, I) leaves p(D) ∝ (1 - Q)^(-1/2). The solver keeps Q < 1 on the cube.
    with numpyro.plate("context", maxent.contexts):
        D = numpyro.sample("D", dist.Uniform(0.0, 1.0))
    field = jnp.dot(gamma, D)
    Q = jnp.sum(field**2 / (4 * alpha * beta))
    numpyro.factor("potential", -0.5 * jnp.log1p(-Q))

    # The weights widen as Q nears 1. Scaling standard normals spares NUTS that funnel.
    w_noise = numpyro.sample("w_noise", dist.Normal())
    w = numpyro.deterministic("w", w_noise / jnp.sqrt(2 * alpha * (1 - Q)))
    with numpyro.plate("input", maxent.inputs):
        I_noise = numpyro.sample("I_noise", dist.Normal())
        numpyro.deterministic("I", w * field / (2 * beta) + I_noise / jnp.sqrt(2 * beta))


def main(seed: int = 0) -> MCMC:
    maxent = mp.solve(mp.input_selection(CONTEXTS), VARIANCE, gains="continuous")
    mcmc = MCMC(
        NUTS(model),
        num_warmup=500,
        num_samples=2000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed), maxent, extra_fields=("energy",))
    diagnosis = mp.diagnose(mcmc, maxent)
    print(diagnosis, diagnosis.constraints.round(3), sep="\n\n")
    return mcmc


if __name__ == "__main__":
    main()
