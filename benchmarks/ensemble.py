"""The ensemble's chains against stock NUTS on its model, for a GRU that remembers two bits."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_value

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.statistics import WeightStatistics

from .ensemble_calibration import gated_memory
from .measure import effective_draws, race


def rows() -> Iterator[str]:
    untrained, trials, level = gated_memory(np.random.default_rng(0))
    options: dict[str, Any] = {"held_out": 0, "information": False, "progress": False}
    parent = mp.sample_ensemble(untrained, trials, level=level / 10, effort=0.2, **options)
    network, model, roles = parent.networks[-1], parent.model(), untrained.roles()
    statistics = WeightStatistics(find_groups(network.weights, roles, Overrides()), roles)
    kernel = NUTS(model, init_strategy=init_to_value(values=model.start))
    mcmc = MCMC(kernel, num_warmup=150, num_samples=150, progress_bar=False)

    def ours(seed: int) -> Any:
        return mp.sample_ensemble(network, trials, seed, level=parent.level, **options).weights

    def stock(seed: int) -> Any:
        draws = []
        for key in jax.random.split(jax.random.key(seed)):
            mcmc.run(key)
            samples = jax.device_get(mcmc.get_samples())
            draws += [{name: samples[name][i] for name in network.weights} for i in range(150)]
        return draws

    def slowest(draws: Any) -> float:
        values = np.array([list(statistics(weights).values()) for weights in draws])
        return min(effective_draws(series.reshape(2, -1)) for series in values.T)

    name = "Ensemble: draws of the slowest statistic of a GRU's weights, two chains"
    yield race(name, ours, stock, repeats=3, worth=slowest)
