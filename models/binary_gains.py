"""One neuron with binary gains, for the paper's input-selection task.

The maximum-entropy density exp(-α w² - Σ_a β_a I_a² + w Iᵀ γ D) is Gaussian in (w, I) at every D,
so it factorises as p(D) p(w | D) p(I | w, D). `mp.solve` supplies the multipliers α, β and γ.
"""

from functools import partial

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import xarray as xr

import maxent_ppl as mp

CONTEXTS = 2
VARIANCE = 2.0


def model(maxent: mp.MaxEnt) -> None:
    alpha, beta, gamma = maxent.alpha, maxent.beta, maxent.gamma

    # Integrating out (w, I) leaves p(D) ∝ (1 - Q)^(-1/2).
    with numpyro.plate("context", maxent.contexts):
        D = numpyro.sample("D", dist.Bernoulli(0.5))
    field = jnp.dot(gamma, D)
    Q = jnp.sum(field**2 / (4 * alpha * beta))
    numpyro.factor("potential", -0.5 * jnp.log1p(-Q))

    # The weights are scaled standard normals, so they never hold back a flip of a gain.
    w_noise = numpyro.sample("w_noise", dist.Normal())
    w = numpyro.deterministic("w", w_noise / jnp.sqrt(2 * alpha * (1 - Q)))
    with numpyro.plate("input", maxent.inputs):
        I_noise = numpyro.sample("I_noise", dist.Normal())
        numpyro.deterministic("I", w * field / (2 * beta) + I_noise / jnp.sqrt(2 * beta))


def main(seed: int = 0) -> xr.DataTree:
    maxent = mp.solve(mp.input_selection(CONTEXTS), VARIANCE, gains="binary")
    fit = mp.run_mcmc(partial(model, maxent), draws=2000, seed=seed)  # Gibbs for D, NUTS otherwise
    diagnosis = mp.diagnose(fit, maxent)
    print(diagnosis, diagnosis.constraints.round(3), sep="\n\n")
    return fit


if __name__ == "__main__":
    main()
