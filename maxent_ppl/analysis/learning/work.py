"""The study's jobs. Each ensemble has its network's architecture, scales, trials and loss."""

import numpy as np
import pandas as pd

from maxent_ppl.jobs.job import OK, Outcome
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.objective import Code
from maxent_ppl.nulls.ensemble.distribution import Ensemble
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.measurer import Measurer
from maxent_ppl.nulls.ensemble.solve import sample_ensemble
from maxent_ppl.nulls.ensemble.verdict import DEPARTURES, MEANINGS
from maxent_ppl.nulls.linear.solve import solve
from maxent_ppl.nulls.nonlinear.solve import solve_nonlinear
from maxent_ppl.support import seeds
from maxent_ppl.support.types import Forwarded
from maxent_ppl.tasks.task import input_selection

from .cases import Case, CaseNetwork
from .resemblance import mean_distances
from .ways import ADAM, WAYS, descent

Z = "z of "  # begins the name of each statistic's departure
_EFFORT = 0.1
_NEURONS_AN_EFFORT = 384  # wider layers mix more slowly


def _ensemble(network: CaseNetwork, case: Case, seed: int, **options: Forwarded) -> Ensemble:
    usual: dict[str, Forwarded] = {"method": "exact", "effort": _EFFORT, "information": False}
    options = usual | options
    return sample_ensemble(
        network, case.trials(), seed=seed, progress=False, held_out=0, minutes=None, **options
    )


def _errors(network: CaseNetwork, case: Case) -> dict[str, float]:
    both = {"error": case.trials(), "fresh_error": case.trials("fresh")}
    return {name: trials.relative_error(network.run(trials)) for name, trials in both.items()}


def tested(case: Case, way: str, seed: int) -> Outcome:
    """The verdicts on one trained network, from an ensemble that holds its start."""
    network = WAYS[way](case, seed)
    # Small initial weights are the medium ones times a factor, which the overlap ignores.
    ensemble = _ensemble(network, case, seed, initial=case.untrained(seed))
    table, groups = ensemble.statistics, ensemble.groups
    verdicts, z = table["verdict"], table["z"][np.isfinite(table["z"])]
    values = {
        "p_value": ensemble.p_value,
        "departs": verdicts.isin(DEPARTURES).any(),
        "departure": np.sqrt(np.mean(z**2)),
        "overlap": np.average(groups["overlap"], weights=groups["weights"]),
        "ok": ensemble.ok,
    }
    values |= {verdict: (verdicts == verdict).sum() for verdict in MEANINGS}
    values |= _errors(network, case) | z.add_prefix(Z).to_dict()
    for verdict in MEANINGS:
        values |= (verdicts == verdict).add_prefix(f"{verdict} in ").to_dict()
    return Outcome(OK, values={name: float(value) for name, value in values.items()})


def _with_no_task(network: CaseNetwork, seed: int) -> CaseNetwork:
    """A random network of the same scales."""
    groups = find_groups(network.weights, network.roles(), Overrides())
    labels = groups.free(groups.labels)
    z = seeds.generator(seed, "random start").standard_normal(len(labels))
    z *= (groups.scales / np.sqrt(np.bincount(labels, z**2) / groups.sizes))[labels]
    return network.with_weights(groups.filled(z))


def _from_random(network: CaseNetwork, case: Case, seed: int) -> Ensemble:
    """It knows nothing of the network but its scales and its loss."""
    level = (trials := case.trials()).loss(network.run(trials))
    return _ensemble(_with_no_task(network, seed), case, seed, level=level, information=True)


def predicted(case: Case, way: str, seed: int) -> Outcome:
    """The network's statistics, beside those of chains from random weights and of no task."""
    network, trials = WAYS[way](case, seed), case.trials()
    ensemble = _from_random(network, case, seed)
    groups = find_groups(network.weights, network.roles(), Overrides())
    table = ensemble.statistics
    own = pd.Series(Measurer(network, trials, groups, Code.of(network, trials))(network.weights))
    values = {}
    for name, centre, sd in (("task", "mean", "sd"), ("no task", "no_task", "no_task_sd")):
        miss = own[table.index] - table[centre]
        values[f"within, {name}"] = np.mean(miss.abs() <= 2 * table[sd])
        values[f"miss, {name}"] = np.sqrt(np.mean((miss / table["no_task_sd"]) ** 2))  # one unit
    return Outcome(OK, values=values | {"ok": ensemble.ok})


def _specialisation(populations: pd.DataFrame) -> dict[str, float]:
    """Means over the two populations that are active in one context."""
    first, second = populations.loc["(1,0)"], populations.loc["(0,1)"]
    return {
        "corr_I1_I2": (first["corr_I1_I2"] + second["corr_I1_I2"]) / 2,
        "selectivity": (first["selectivity_I1"] + second["selectivity_I2"]) / 2,
    }


def sized(case: Case, seed: int, limits: bool) -> Outcome:
    """A layer at two contexts beside its ensemble, and perhaps the infinitely wide models."""
    network = descent(case, seed)
    assert isinstance(network, Network)
    ensemble = _ensemble(network, case, seed, effort=case.neurons / _NEURONS_AN_EFFORT)
    drawn = pd.DataFrame([_specialisation(one.populations()) for one in ensemble.networks])
    found = {"trained": _specialisation(network.populations()), "ensemble": drawn.mean().to_dict()}
    if limits:
        task, inputs = input_selection(2), float(network.input_variance.mean())
        scales: dict[str, Forwarded] = {
            "output_variance": network.output_variance,
            "input_variance": inputs,
        }
        found["paper"] = _specialisation(solve(task, **scales).populations())
        scales["context_variance"] = float(np.mean(network.weights["context_weights"] ** 2))
        wide = solve_nonlinear(task, **scales, tolerance=case.tolerance, seed=seed, progress=False)
        found["non-linear"] = _specialisation(wide.populations())
    values = {f"{name}, {kind}": x for kind, some in found.items() for name, x in some.items()}
    return Outcome(OK, values=values | {"ok": ensemble.ok})


def compared(case: Case, count: int) -> Outcome:
    """What the task costs, and how alike are trained networks, and one draw for each of them.

    Each value is a mean and its error.
    """
    networks = [WAYS[ADAM](case, seed) for seed in range(count)]
    ensembles = [_from_random(network, case, seed) for seed, network in enumerate(networks)]
    kinds = {"trained": networks, "ensemble": [one.networks[-1] for one in ensembles]}
    values = {
        f"{name}, {kind}": pair
        for kind, some in kinds.items()
        for name, pair in mean_distances(some, case.trials("fresh")).items()
    }
    nats = np.array([(one.information, one.information_error) for one in ensembles])
    # The gap between cooling and heating is a bias, and does not average out.
    scatter = nats[:, 0].std(ddof=1) / np.sqrt(count)
    values["information"] = nats[:, 0].mean(), np.hypot(scatter, nats[:, 1].mean())
    return Outcome(OK, values=values | {"ok": (np.mean([one.ok for one in ensembles]), np.nan)})


def unrelated(case: Case, count: int) -> Outcome:
    """The distances of `compared`, for networks that have those scales and no task."""
    networks = [_with_no_task(WAYS[ADAM](case, seed), seed) for seed in range(count)]
    found = mean_distances(networks, case.trials("fresh"))
    return Outcome(OK, values={f"{name}, no task": pair for name, pair in found.items()})
