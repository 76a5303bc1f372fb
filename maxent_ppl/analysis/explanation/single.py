"""The explanation of one network, stage by stage."""

import math
import operator
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from maxent_ppl.files.roles.troubleshoot import troubleshoot
from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.search import Search
from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.results import Settings
from maxent_ppl.support.threads import on_cores, one_blas_thread
from maxent_ppl.support.types import Unchecked
from maxent_ppl.tasks.repeats import count_distinct
from maxent_ppl.tasks.trials import Trials, require_score, with_apparent_lengths, worse_by

from . import performance, reference
from .baseline import baseline_table, core_error
from .core import core_of, doubt_about_core, rank_step, standard_form
from .deviations import deviations_of, forced_by
from .evidence import FEW_TRIALS
from .extra import FOLDS, extra_information
from .probes import goal_of, responses_of
from .result import Explanation
from .split import Split
from .surrogates import Surrogates
from .tolerance_search import search_tolerance
from .wide import wide_table

_PARTICLES = 4096
_TROUBLESHOOTING_TRIALS = 400
_MAX_CORE_SHORTFALL = 0.01  # the most that a core's own shortfall counts against its surrogates


@one_blas_thread()
def explain_one(
    network: PlainNetwork,
    task: Unchecked,
    *,
    seed: int,
    rank: int | None,
    tolerance: float | None,
    progress: bool,
) -> Explanation:
    """`explain` describes the arguments."""
    checks.count(network.neurons, "The number of neurons", minimum=2 * FOLDS)
    given, standard = network.default_trials(task, seed), standard_form(network)
    network.run(given[:1], seed)  # this raises if the shapes do not match
    split, stride = Split.of(given, seed), math.ceil(len(given) / _TROUBLESHOOTING_TRIALS)
    if given.targets is None:
        split = Split(*(_imitating(standard, part, seed) for part in split))
    elif complaint := troubleshoot(network, given[::stride], seed):
        raise InputError(complaint)
    require_score(split.held_out)

    with progress_bar(0, "Finding the core", " sweeps", progress) as bar:
        core = core_of(standard, split.fitted, seed, rank)
        # A few held-out trials could all be right by luck, so then the others must be too.
        checked = split.held_out if count_distinct(split.held_out) >= FEW_TRIALS else split.both
        core_score = core.score(checked, seed)
        network_score = core_score if core is standard else standard.score(checked, seed)
        scores = {"core_score": core_score, "network_score": network_score}
        if core is not standard and (doubt := doubt_about_core(core, checked.measure, **scores)):
            warn(doubt)
        shortfall = partial(_shortfall, measure=checked.measure, **scores)
        own, responses = core.as_layer(), responses_of(core, split.fitted, seed)
        goal = goal_of(core, responses)

        def tick(aim: float) -> None:
            bar.set_description(f"Fitting to {aim:.1g}", refresh=False)
            bar.update()

        def score(layer: Layer) -> float:
            return core.with_neurons(layer).score(checked, seed)

        surrogates = Surrogates(core, responses, split.fitted)
        search = Search(goal, seed, _PARTICLES, tick=tick)
        chosen = search_tolerance(
            search, surrogates, score=score, shortfall=shortfall, wanted=tolerance
        )

        bar.set_description("Drawing surrogates and controls")
        rng, maxent = seeds.generator(seed, "explanation"), chosen.maxent
        count = max(
            reference.reference_size(maxent, core.neurons), performance.DRAWS * core.neurons
        )
        drawn = maxent.sample(count, rng.integers(2**63))
        fitted, held_out = split.fitted, split.held_out
        # Each stage has its own random numbers, so they can run in parallel.
        stages: list[Callable[[], Unchecked]] = [
            partial(
                performance.measure_performance,
                standard,
                core,
                chosen=chosen,
                surrogates=surrogates,
                drawn=drawn,
                held_out=held_out,
                rng=rng,
                seed=seed,
            ),
            partial(baseline_table, standard, core.rank, maxent, fitted, seed),
            partial(wide_table, standard, core, maxent, drawn=drawn, trials=held_out, seed=seed),
            lambda: (
                0.0 if core is standard else core_error(standard, core.rank, maxent, fitted, seed)
            ),
            partial(deviations_of, core, responses, split.both, seed),
        ]
        measured, baseline, wide, other_cores, test = on_cores(operator.call, stages)
        curve = pd.DataFrame(chosen.curve).rename(columns={"score": held_out.measure})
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
        "padded": with_apparent_lengths(split.fitted) is not None,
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
        core=core,
        fitted_trials=fitted,
        maxent=maxent,
        pinned_tolerance=chosen.pinned_tolerance,
        performance=measured.performance,
        curve=curve,
        extra_information=extra.value,
        extra_interval=(extra.lower, extra.upper),
        structure=structure,
        p_value=test.p_value,
        examples=measured.examples,
        settings=Settings(settings),
        no_p_value=test.reason,
        information_error=_information_error(
            curve,
            maxent,
            tolerance_was_searched=tolerance is None,
            searched_rank=core.rank if rank is None and core is not standard else None,
        ),
        baseline=baseline,
        wide=wide,
        wider_move=measured.wider_move,
    )


def _shortfall(score: float, *, core_score: float, network_score: float, measure: str) -> float:
    """How much worse a score is than the core's, plus what the core has lost on the network."""
    core_shortfall = min(max(worse_by(core_score, network_score, measure), 0), _MAX_CORE_SHORTFALL)
    return worse_by(score, core_score, measure) + core_shortfall


def _imitating(network: PlainNetwork, trials: Trials, seed: int) -> Trials:
    """Trials whose targets are the network's own outputs, with other noise than when scoring."""
    outputs = network.run(trials, seed + 1)
    if not np.isfinite(outputs).all():
        raise InputError(
            "The network's activity overflows on these trials. Check the activation, and whether "
            "its sums are divided by N."
        )
    return trials.imitating(outputs)


def _information_error(
    curve: pd.DataFrame,
    maxent: NonlinearMaxEnt,
    *,
    tolerance_was_searched: bool,
    searched_rank: int | None,
) -> float:
    """With another seed, the search for the tolerance or for the rank may stop one step away."""
    fitted = curve.dropna(subset="information")
    index = fitted["tolerance"].tolist().index(maxent.tolerance)
    to_neighbour = np.abs(np.diff([0, *fitted["information"]][index : index + 3])).max()
    from_tolerance = to_neighbour if tolerance_was_searched else 0
    from_rank = 0 if searched_rank is None else rank_step(searched_rank) * maxent.information
    return math.hypot(fitted["error"].iloc[index], from_tolerance, from_rank)
