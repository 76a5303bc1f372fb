"""The conditional-Gaussian sampler against NumPyro's kernels on the plain model."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpyro.infer import NUTS, DiscreteHMCGibbs

import maxent_ppl as mp
from maxent_ppl.nulls.posterior.models import gain_modulated

from .mcmc import stock_sampler
from .measure import effective_draws, race

_TASK, _NEURONS = mp.input_selection(2), 1000


def _ours(gains: str, seed: int) -> np.ndarray:
    fit = mp.bayesian_posterior(_TASK, _NEURONS, gains=gains, seed=seed, progress=False)
    return fit["posterior"].dataset["output_variance"].values


def rows() -> Iterator[str]:
    for gains in ("binary", "continuous"):
        nuts = NUTS(partial(gain_modulated, _TASK.target, _NEURONS, gains=gains))
        kernel = DiscreteHMCGibbs(nuts) if gains == "binary" else nuts
        yield race(
            f"Posterior draws of the output variance, {gains}, K = 2, N = 1000",
            partial(_ours, gains),
            stock_sampler(kernel, "output_variance", num_warmup=200, num_samples=800, num_chains=1),
            repeats=3,
            worth=effective_draws,
        )
