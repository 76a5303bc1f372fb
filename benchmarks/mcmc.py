"""`run_mcmc` against the model that a NumPyro user would write, with the same chain lengths.

The baseline has NumPyro's defaults, float32 and chains in turn, and reuses its `MCMC` object.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, DiscreteGibbs

import maxent_ppl as mp

from .measure import effective_draws, race


def plain_model(gain: dist.Distribution, contexts: int, a: float, k: float) -> None:
    with numpyro.plate("context", contexts):
        D = numpyro.sample("D", gain)
    numpyro.factor("potential", -0.5 * jnp.log1p(k * D.sum() ** 2 - a * (D**2).sum()))


def stock_sampler(kernel: Any, site: str, **schedule: int) -> Callable[[int], Any]:
    """One reused `MCMC`. Its chains run in turn, as with NumPyro's default of one device."""
    mcmc = MCMC(kernel, chain_method="sequential", progress_bar=False, **schedule)

    def run(seed: int) -> Any:
        mcmc.run(jax.random.key(seed))
        return mcmc.get_samples(group_by_chain=True)[site]

    return run


def _case(contexts: int, variance: float, gains: str) -> str:
    maxent = mp.solve(mp.input_selection(contexts), variance, gains)
    p, q = np.array([maxent.s, maxent.t]) ** 2 / (4 * maxent.alpha * maxent.beta[0])
    gain, kernel = (
        (dist.Bernoulli(0.5), DiscreteGibbs) if gains == "binary" else (dist.Uniform(), NUTS)
    )
    model = partial(plain_model, gain, contexts, p, (p - q) / contexts)
    return race(
        f"`run_mcmc` draws of Q, {gains}, K = {contexts}",
        lambda seed: mp.run_mcmc(maxent, seed=seed, progress=False)["posterior"]["D"].values,
        stock_sampler(kernel(model), "D", num_warmup=500, num_samples=1000, num_chains=4),
        worth=lambda D: effective_draws(maxent.Q(D)),
    )


def rows() -> Iterator[str]:
    yield _case(10, 2.0, "binary")
    yield _case(100, 3.0, "binary")
    yield _case(10, 20.0, "continuous")
    yield _case(100, 60.0, "continuous")
