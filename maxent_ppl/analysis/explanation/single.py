"""The explanation of one network, stage by stage."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from maxent_ppl.files.roles.troubleshoot import troubleshoot
from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.search import Search
from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.results import Settings
from maxent_ppl.support.threads import on_cores, one_blas_thread
from maxent_ppl.tasks.repeats import count_distinct
from maxent_ppl.tasks.trials import Trials, loss, require_score

from . import contenders, reference
from .baseline import baseline_table, core_error
from .deviations import deviations_of, forced_by
from .extra import FOLDS, extra_information
from .ladder import climb
from .result import Explanation
from .subject import Split, core_of, goal_of, rank_step, responses_of, standard_form
from .surrogates import Surrogates
from .wide import wide_table

_PARTICLES = 4096
_FEW_TRIALS = 50
_MOST_SPENT = 0.01


@one_blas_thread()
def explain_one(
    network: PlainNetwork,
    task: Any,
    seed: int,
    rank: int | None,
    tolerance: float | None,
    progress: bool,
) -> Explanation:
    checks.count(network.neurons, "The number of neurons", minimum=2 * FOLDS)
    given, standard = network.default_trials(task, seed), standard_form(network)
    network.run(given[:1], seed)  # its errors name what does not fit
    split = Split.of(given, seed)
    if given.targets is None:
        split = Split(*(_imitating(standard, part, seed) for part in split))
    elif complaint := troubleshoot(network, given[:: -(-len(given) // 400)], seed):
        raise InputError(complaint)
    require_score(split.held_out)

    with progress_bar(0, "Finding the core", " sweeps", progress) as bar:
        core = core_of(standard, split.fitted, seed, rank)
        own, responses = core.as_layer(), responses_of(core, split.fitted, seed)
        goal = goal_of(core, responses)

        def tick(aim: float) -> None:
            bar.set_description(f"Fitting to {aim:.1g}", refresh=False)
            bar.update()

        # A few held-out trials could all be right by luck, so then the others must be too.
        checked = split.held_out if count_distinct(split.held_out) >= _FEW_TRIALS else split.both

        def score(layer: Layer) -> float:
            return core.with_neurons(layer).score(checked, seed)

        surrogates = Surrogates(core, responses, split.fitted)
        search = Search(goal, seed, _PARTICLES, tick=tick)
        found = climb(
            search, surrogates, score, _shortfall(standard, core, checked, seed), tolerance
        )

        bar.set_description("Drawing surrogates and controls")
        rng, maxent = seeds.generator(seed, "explanation"), found.maxent
        count = max(reference.reference_size(maxent, core.neurons), contenders.DRAWS * core.neurons)
        drawn = maxent.sample(count, rng.integers(2**63))
        refits = standard, core.rank, maxent, split.fitted, seed
        # Each has random numbers of its own, so they can run at once.
        stages: list[Callable[[], Any]] = [
            partial(
                contenders.tried,
                standard,
                core,
                found,
                surrogates,
                drawn,
                rng,
                split.held_out,
                seed,
            ),
            partial(baseline_table, *refits),
            partial(wide_table, standard, core, maxent, drawn, split.held_out, seed),
            lambda: 0.0 if core is standard else core_error(*refits),
            partial(deviations_of, core, responses, split.both, seed),
        ]
        tried, baseline, wide, other_cores, test = on_cores(operator.call, stages)
        curve = pd.DataFrame(found.rungs).rename(columns={"score": split.held_out.measure})
        if other_cores:
            share = other_cores / max(maxent.information, other_cores)
            curve["error"] = np.hypot(curve["error"], share * curve["information"])

        bar.set_description("Looking for extra structure")
        names = [name for part in core.weight_names() for name in part]
        pair = reference.side_by_side(maxent, own, drawn, rng, names)
        structure = test.table.assign(forced=forced_by(pair[1], names))
        extra = extra_information(*pair, rng)

    settings = {
        "source": "explain",
        "network": repr(network),
        "rank": network.rank,
        "tolerance": tolerance,
        "fitted_trials": len(split.fitted),
        "held_out_trials": len(split.held_out),
        "distinct_fitted": count_distinct(split.fitted),
        "distinct_held_out": count_distinct(split.held_out),
        "targets": given.targets is not None,
        "chance": split.held_out.chance,
        "test_note": test.note,
        "seed": seed,
    }
    return Explanation(
        core,
        split.fitted,
        maxent,
        found.pinned_tolerance,
        tried.performance,
        curve,
        extra.value,
        (extra.lower, extra.upper),
        structure,
        test.p_value,
        tried.examples,
        Settings(settings),
        test.reason,
        _error(curve, maxent, tolerance is None, rank is None and core is not standard, core.rank),
        baseline,
        wide,
        tried.wider_move,
    )


def _shortfall(
    network: PlainNetwork, core: PlainNetwork, trials: Trials, seed: int
) -> Callable[[float], float]:
    """A score's loss beside the core's. Where the core has lost some itself, less is left."""
    best = core.score(trials, seed)
    spent = 0.0 if core is network else loss(best, network.score(trials, seed), trials.measure)
    return lambda score: loss(score, best, trials.measure) + min(max(spent, 0), _MOST_SPENT)


def _imitating(network: PlainNetwork, trials: Trials, seed: int) -> Trials:
    """Trials whose targets are the network's own outputs, under other noise than is scored."""
    outputs = network.run(trials, seed + 1)
    if not np.isfinite(outputs).all():
        raise InputError(
            "The network's activity overflows on these trials. Check the activation, and whether "
            "its sums are divided by N."
        )
    return trials.imitating(outputs)


def _error(
    curve: pd.DataFrame, maxent: NonlinearMaxEnt, own_tolerance: bool, own_rank: bool, rank: int
) -> float:
    """Of the information. With another seed, either search may well stop one step away."""
    fitted = curve.dropna(subset="information")
    index = fitted["tolerance"].tolist().index(maxent.tolerance)
    rung = np.abs(np.diff([0, *fitted["information"]][index : index + 3])).max()
    ranks = rank_step(rank) * maxent.information if own_rank else 0
    return math.hypot(fitted["error"].iloc[index], own_tolerance * rung, ranks)
