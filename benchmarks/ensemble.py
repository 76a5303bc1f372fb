"""The exact sampler against stock NUTS on its model, by effective draws a second with warm-up.

Both are given λ, start two chains at one draw and tune themselves, one chain after the other.
Ours spends as many gradients in all as NUTS did, and keeps as many states.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_value

import maxent_ppl as mp
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.samplers.base import AdaptationState, ChainSpec
from maxent_ppl.nulls.ensemble.samplers.chain import ChainProgress, advance, series
from maxent_ppl.nulls.ensemble.samplers.exact import USUAL_LEAPFROG_STEPS, ExactSampler
from maxent_ppl.nulls.ensemble.statistics import WeightStatistics

from .ensemble_calibration import BRIEF, CASES
from .measure import Run, effective_draws, timed

_DRAWS = 150  # of each chain, after as many of warm-up
Chains = tuple[list[Any], float]  # the weights of both chains, and the gradients that they took


def _stock(model: Any, length: int) -> Chains:
    kernel = NUTS(model, init_strategy=init_to_value(values=model.start))
    mcmc = MCMC(kernel, num_warmup=length, num_samples=length, progress_bar=False)
    arrays, draws, gradients = model.potential.spheres.places, [], 0.0
    for chain in range(2):
        mcmc.warmup(jax.random.key(chain), extra_fields=["num_steps"], collect_warmup=True)
        gradients += float(mcmc.get_extra_fields()["num_steps"].sum())
        mcmc.run(mcmc.post_warmup_state.rng_key, extra_fields=["num_steps"])
        gradients += float(mcmc.get_extra_fields()["num_steps"].sum())
        sites = jax.device_get(mcmc.get_samples())
        draws += [{name: sites[name][draw] for name in arrays} for draw in range(length)]
    return draws, gradients


def _ours(model: Any, length: int, budget: float) -> Chains:
    potential, draws, gradients = model.potential, [], 0.0
    spheres, groups = potential.spheres, len(potential.spheres.sizes)
    start = spheres.point(spheres.factors * model.start["z"])
    first = AdaptationState(
        model.multiplier, model.centres, 0.03, np.ones(groups), np.zeros(groups), 1.0
    )
    sampler = ExactSampler(jax.device_put(potential), model.centres)

    def finished(spec: ChainSpec) -> ChainProgress:
        return advance(sampler, spec, ChainProgress(spec.position, spec.adaptation), math.inf)

    for chain in range(2):
        warm_up = ChainSpec(
            seed=chain,
            stream="warm-up",
            position=start,
            adaptation=first,
            num_stages=80,
            iterations=1,
            max_leapfrog_steps=USUAL_LEAPFROG_STEPS,
            adapt=True,
        )
        tuned = finished(warm_up)
        spent = series(tuned.stages, "gradients")
        spacing = max(round((budget / 2 - spent.sum()) / (length * spent[40:].mean())), 1)
        drawing = replace(warm_up, stream="drawing", adapt=False, keep_positions=True)
        drawing = replace(drawing, position=tuned.position, adaptation=tuned.adaptation)
        stages = finished(replace(drawing, num_stages=length, iterations=spacing)).stages
        gradients += spent.sum() + spacing * series(stages, "gradients").sum()
        draws += [potential.weights(stage.position) for stage in stages]
    return draws, gradients


def compared(name: str, ensemble: Any, length: int) -> Iterator[str]:
    model, network = ensemble.model(), ensemble.network
    roles = network.roles()
    statistics = WeightStatistics(find_groups(network.weights, roles, Overrides()), roles)

    def effective(run: Run) -> list[float]:
        arrays = (named_leaves(jax.device_get(weights)) for weights in run.result[0])
        values = np.array([list(statistics(weights).values()) for weights in arrays])
        return [effective_draws(series.reshape(2, -1)) for series in values.T]

    stock = timed(lambda _: _stock(model, length), 0)
    runs = timed(lambda _: _ours(model, length, stock.result[1]), 0), stock
    sizes, compiling = list(map(effective, runs)), ", ".join(f"{r.compiling:.0f} s" for r in runs)
    for which, summary in (("median", np.nanmedian), ("slowest", np.nanmin)):
        pairs = [(summary(size), run.seconds) for size, run in zip(sizes, runs, strict=True)]
        ours, theirs = (draws / seconds for draws, seconds in pairs)
        cells = " | ".join(f"{draws:.3g} in {seconds:.3g} s" for draws, seconds in pairs)
        work = f"Ensemble, {name}: draws of the {which} statistic, {stock.result[1]:,.0f} gradients"
        yield f"| {work} | {cells} | {ours / theirs:.2g}× | {compiling} |"


def rows() -> Iterator[str]:
    for name, case in CASES.items():
        untrained, trials, level = case(np.random.default_rng(0))
        options: dict[str, Any] = BRIEF | {"level": level, "method": "exact"}
        yield from compared(name, mp.sample_ensemble(untrained, trials, **options), _DRAWS)
