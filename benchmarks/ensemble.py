"""The ensemble's kernel against stock NUTS on its model, by effective draws for their gradients.

Both are given λ, start two chains at one draw and tune themselves. Ours then spends as many
gradients on its draws as NUTS did, and keeps as many states. Tuning is not counted.
``python -m benchmarks.ensemble FILE`` does this for a saved ensemble.
"""

import math
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_value

import maxent_ppl as mp
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.mcmc import Course, Dials, Walk, advance
from maxent_ppl.nulls.ensemble.statistics import WeightStatistics

from .ensemble_calibration import BRIEF, CASES
from .measure import effective_draws

_DRAWS = 150
Chains = tuple[list[Any], float]  # the weights of both chains, and the gradients that they took


def _stock(model: Any) -> Chains:
    kernel = NUTS(model, init_strategy=init_to_value(values=model.start))
    mcmc = MCMC(kernel, num_warmup=_DRAWS, num_samples=_DRAWS, progress_bar=False)
    spheres, draws, gradients = model.potential.spheres, [], 0.0
    for chain in range(2):
        mcmc.run(jax.random.key(chain), extra_fields=["num_steps"])
        gradients += float(mcmc.get_extra_fields()["num_steps"].sum())
        points = (spheres.point(spheres.factors * z) for z in np.asarray(mcmc.get_samples()["z"]))
        draws += [model.potential.weights(spheres.normalised(z)) for z in points]
    return draws, gradients


def _ours(model: Any, budget: float) -> Chains:
    potential, draws, gradients = model.potential, [], 0.0
    spheres, groups = potential.spheres, len(potential.spheres.sizes)
    start = spheres.point(spheres.factors * model.start["z"])
    first = Dials(model.multiplier, model.centres, 0.03, np.ones(groups), np.zeros(groups), 1.0)

    def walked(course: Course) -> Walk:
        return advance(potential, model.centres, course, Walk(None, course.dials), math.inf)

    for chain in range(2):
        tuned = walked(Course(chain, "tuning", start, first, 80, 4))
        assert tuned.state is not None
        cost = tuned.series("gradients")[40:].mean()
        spacing = max(round(budget / (2 * _DRAWS * cost)), 1)
        z = tuned.state.z
        exact = walked(Course(chain, "drawing", z, tuned.dials, _DRAWS, spacing, tuned=False))
        gradients += spacing * exact.series("gradients").sum()
        draws += [potential.weights(stage.z) for stage in exact.stages]
    return draws, gradients


def compared(name: str, ensemble: Any) -> Iterator[str]:
    model, network = ensemble.model(), ensemble.network
    roles = network.roles()
    statistics = WeightStatistics(find_groups(network.weights, roles, Overrides()), roles)

    def rates(draws: list[Any], gradients: float) -> list[float]:
        arrays = (named_leaves(jax.device_get(weights)) for weights in draws)
        values = np.array([list(statistics(weights).values()) for weights in arrays])
        return [1e4 * effective_draws(series.reshape(2, -1)) / gradients for series in values.T]

    stock = _stock(model)
    both = rates(*_ours(model, stock[1])), rates(*stock)
    for which, summary in (("median", np.nanmedian), ("slowest", np.nanmin)):
        ours, theirs = map(summary, both)
        work = f"Ensemble, {name}: draws of the {which} statistic for 10,000 gradients"
        yield f"| {work} | {ours:.3g} | {theirs:.3g} | {ours / theirs:.2g}× | |"


def rows() -> Iterator[str]:
    for name, case in CASES.items():
        untrained, trials, level = case(np.random.default_rng(0))
        options: dict[str, Any] = BRIEF | {"level": level, "effort": 0.2}
        yield from compared(name, mp.sample_ensemble(untrained, trials, **options))


if __name__ == "__main__":
    print(*compared(sys.argv[1], mp.load(sys.argv[1])), sep="\n")
