"""From the chains to an `Ensemble`: its draws, their statistics and their scores."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from maxent_ppl.inference.fits import build_fit
from maxent_ppl.networks.leaves import with_leaves
from maxent_ppl.networks.objective import batch_size
from maxent_ppl.support import seeds
from maxent_ppl.support.results import Settings
from maxent_ppl.support.threads import on_cores
from maxent_ppl.support.types import Forwarded, JsonValue
from maxent_ppl.tasks.repeats import count_distinct
from maxent_ppl.tasks.trials import Trials, scored_rows

from ..change import OF_THE_CHANGE
from ..controls import NUM_SHUFFLES, shuffled, with_controls
from ..convergence import Convergence, EachStatistic, Values, varying
from ..distribution import Ensemble
from ..initialisations import also_given_by_initialisations
from ..measurer import spaced
from ..options import RunOptions
from ..p_values import WINDOW, Rows
from ..performance import (
    DRAWN,
    EXAMPLE_TRIALS,
    INITIAL,
    NO_TASK,
    ORIGINAL,
    SHUFFLED,
    performance_table,
)
from ..samplers.base import Position
from ..samplers.chain import series
from ..verdict import NoTaskSummary, judge
from .caveats import notes_on, problems_of
from .drawing import SPREAD
from .driver import RunResult
from .information import Information
from .meter import StatisticsMeter
from .prepared import PreparedNetwork
from .schedule import NUM_CHAINS


class SampleSizes(NamedTuple):
    """How many networks and trials go into the scores, and networks into the controls' columns."""

    scored_networks: int
    scored_trials: int
    measured_with_no_task: int
    shuffles: int


USUAL = SampleSizes(
    scored_networks=20, scored_trials=1024, measured_with_no_task=40, shuffles=NUM_SHUFFLES
)
HURRIED = SampleSizes(scored_networks=2, scored_trials=128, measured_with_no_task=4, shuffles=2)
_OVERHEAD_SECONDS = 1.0
_MOST_SET_ASIDE = 0.1  # of the budget, in case the draws are finished just as it ends
_ORIGINAL_SCORED = 4  # times, each with other noise
_SHUFFLES_SCORED = 10
_BEST_WITH_NO_TASK = 0.01  # the quantile of their losses that a trained network must beat


def seconds_for_chains(budget: float, prepared: PreparedNetwork, meter: StatisticsMeter) -> float:
    """What is left of the budget once time is set aside for `ensemble_of`."""

    def needed(sizes: SampleSizes, measured: int) -> float:
        scored = sizes.scored_networks * prepared.cost.exact_step(2 * sizes.scored_trials)
        measured += sizes.measured_with_no_task + sizes.shuffles
        return measured * meter.seconds + scored + _OVERHEAD_SECONDS

    hurried, usual = needed(HURRIED, NUM_CHAINS * SPREAD), needed(USUAL, WINDOW)
    return budget - max(hurried, min(usual, _MOST_SET_ASIDE * budget))


def ensemble_of(
    prepared: PreparedNetwork,
    result: RunResult,
    meter: StatisticsMeter,
    options: RunOptions,
    settings: dict[str, JsonValue],
) -> Ensemble:
    """Measure, judge and score what the chains found.

    Args:
        settings: What to record of the run beside its `options`.
    """
    sizes = USUAL if result.has_draws_and_tests else HURRIED
    target, spheres = result.target, prepared.potential.spheres
    positions, losses, values = _draws(result, meter)
    window = [stage.position for stage in result.window if stage.position is not None]
    by_chain = _no_task_by_chain(result.no_task.points, sizes.measured_with_no_task)
    no_task = by_chain.reshape(-1, *by_chain.shape[2:])
    shuffles = shuffled(prepared.groups, sizes.shuffles, options.seed)
    in_window, bare = (_measured(meter, list(some)) for some in (window, no_task))
    in_shuffles = _measured_arrays(meter, list(map(prepared.groups.filled, shuffles)))

    usable = _usable(meter.observed.to_numpy(), values, bare) & np.isfinite(in_window).all(0)
    observed = meter.observed[usable]
    undefined = meter.observed.index[np.isfinite(meter.observed) & ~np.isfinite(values).all((0, 1))]
    values, bare = values[..., usable], bare[:, usable].reshape(*by_chain.shape[:2], len(observed))
    bias = result.drawing.convergence().typical_bias if result.drawing else 0.0
    two_step_sizes = target.is_fresh and bool(result.drawing)
    convergence = Convergence.of(values, two_step_sizes=two_step_sizes, least_bias=bias)
    table, p_value = judge(
        observed,
        draws=values,
        convergence=convergence,
        no_task=NoTaskSummary.of(bare, values, from_chains=bool(settings["match"])),
        window=in_window[:, usable],
        held=settings["match"],
    )
    table = with_controls(
        table, shuffles=in_shuffles[:, usable], initial=_before_training(prepared, meter, usable)
    )

    pooled = positions.reshape(-1, *positions.shape[2:])
    held_out = _held_out(prepared, result)
    scored = {
        DRAWN: spheres.free(spaced(pooled, sizes.scored_networks)),
        NO_TASK: spheres.free(spaced(no_task, sizes.scored_networks)),
        SHUFFLED: shuffles[:_SHUFFLES_SCORED],
    }
    trials = _scored_trials(prepared, result, sizes.scored_trials)
    performance, examples = _performance(prepared, result, scored, trials, sizes, options.seed)
    multiplier, centres = _parameters(prepared, result)
    settings = asdict(options) | settings | _how_it_ran(prepared, result, meter)
    settings["scored_trials"] = len(trials.held_out)
    if result.has_draws_and_tests:
        settings["initialisations"] = also_given_by_initialisations(
            table, prepared.groups, meter.measurer.differentiable
        )
    information = Information.unknown()
    if result.paths is not None:
        information = result.paths.information
    elif result.finished and not multiplier:
        information = Information.none(target.level)
    by_name = {"loss": losses} | {name: values[..., i] for i, name in enumerate(observed.index)}
    states = spheres.free(np.array([*pooled, *window, *no_task]))
    found: dict[str, Forwarded] = {"performance": performance, "settings": settings}
    return Ensemble(
        level=target.level,
        multiplier=multiplier,
        information=information.value,
        information_error=information.error,
        curve=information.curve,
        performance=performance,
        statistics=table,
        problems=problems_of(prepared, result, draws=pooled, losses=losses, **found),
        notes=notes_on(
            prepared,
            result,
            meter.measurer,
            table=table,
            usable=usable,
            undefined=undefined,
            **found,
        ),
        fit=build_fit(by_name, {}, {}, {"source": "sample_ensemble"}),
        network=prepared.network,
        trials=prepared.supply.trials,
        held_out=held_out,
        outputs=examples,
        settings=Settings(settings),
        _groups=prepared.groups,
        _states=states,
        _draws=np.arange(len(pooled)).reshape(positions.shape[:2]),
        _window=len(pooled) + np.arange(len(window)),
        _springs=np.array([centres, prepared.potential.widths], float),
        _match=prepared.potential.match.functions,
        _no_task=len(pooled) + len(window) + np.arange(len(no_task)).reshape(by_chain.shape[:2]),
        _p_value=p_value,
    )


def _draws(
    result: RunResult, meter: StatisticsMeter
) -> tuple[Float[np.ndarray, "chains draws rows width"], Float[np.ndarray, "chains draws"], Values]:
    """The draws' positions, losses and built-in statistics."""
    if result.drawing is not None:
        chains = result.drawing.stages
        positions = np.array([[stage.position for stage in stages] for stages in chains])
        losses = np.array([[stage.loss for stage in stages] for stages in chains])
        return positions, losses, result.drawing.values
    if result.last_positions:
        points, losses = np.array(result.last_positions), np.full(NUM_CHAINS, np.nan)
    else:
        points = result.no_task.points
        losses = result.no_task.losses[: len(points)]
    shape = NUM_CHAINS, len(points) // NUM_CHAINS
    values = _measured(meter, list(points)).reshape(*shape, len(meter.observed))
    return points.reshape(*shape, *points.shape[1:]), losses.reshape(shape), values


def _measured(
    meter: StatisticsMeter, positions: list[Position]
) -> Float[np.ndarray, "points statistics"]:
    rows = on_cores(lambda position: meter.of_each([position]), positions)
    return np.concatenate(rows or [meter.of_each([])])


def _measured_arrays(meter: StatisticsMeter, networks: list[dict[str, np.ndarray]]) -> Rows:
    """The statistics of networks that need not lie on the spheres."""
    found = pd.DataFrame(on_cores(meter.measurer, networks), dtype=float)
    return found.reindex(columns=meter.observed.index).to_numpy()


def _before_training(
    prepared: PreparedNetwork, meter: StatisticsMeter, usable: Bool[np.ndarray, " statistics"]
) -> EachStatistic | None:
    """The statistics of the initial weights, if they were given. Those of the change are NaN."""
    if prepared.groups.initial is None:
        return None
    [values] = _measured_arrays(meter, [dict(prepared.groups.initial)])
    of_the_change = [name.endswith(OF_THE_CHANGE) for name in meter.observed.index]
    return np.where(of_the_change, np.nan, values)[usable]


def _no_task_by_chain(
    points: Float[np.ndarray, "points rows width"], count: int
) -> Float[np.ndarray, "chains networks rows width"]:
    """About `count` of them. If chains drew them, consecutive points are from different chains."""
    stages = len(points) // NUM_CHAINS
    by_stage = points[: stages * NUM_CHAINS].reshape(stages, NUM_CHAINS, *points.shape[1:])
    return spaced(by_stage, count // NUM_CHAINS).swapaxes(0, 1)


def _usable(
    observed: EachStatistic, draws: Values, no_task: Rows
) -> Bool[np.ndarray, " statistics"]:
    """Which statistics are finite, and are not fixed by the architecture.

    A count may be the same in every draw, and yet another in the network or with no task.
    """
    varies = varying(draws)
    constant = (draws == draws[:1, :1]).all((0, 1))
    others = np.vstack([draws[0, :1], observed, np.where(np.isfinite(no_task), no_task, observed)])
    return np.isfinite(observed) & (varies | (constant & varies.any() & varying(others[None])))


def _held_out(prepared: PreparedNetwork, result: RunResult) -> Bool[np.ndarray, " trials"]:
    """The trials that were set aside, and any more that the exact sampler could do without."""
    held_out = np.ones(len(prepared.supply.trials), bool)
    held_out[prepared.supply.rows(result.target.design.num_trials)] = False
    return held_out


class _ScoredTrials(NamedTuple):
    """If none was held out, the two are the same."""

    fitted: Trials
    held_out: Trials


def _scored_trials(prepared: PreparedNetwork, result: RunResult, count: int) -> _ScoredTrials:
    supply, fitted = prepared.supply, result.target.trials
    # The check for memorised noise needs all of an exact chain's trials.
    if result.target.is_fresh or not (prepared.noisy and result.has_draws_and_tests):
        fitted = fitted[_some_scored(fitted, count)]
    if not supply.held_out.any():
        return _ScoredTrials(fitted, fitted)
    unseen = supply.trials[supply.held_out]
    return _ScoredTrials(fitted, unseen[_some_scored(unseen, count)])


def _performance(
    prepared: PreparedNetwork,
    result: RunResult,
    scored: Mapping[str, Float[np.ndarray, "networks weights"]],
    trials: _ScoredTrials,
    sizes: SampleSizes,
    seed: int,
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    network = prepared.network
    kinds = {ORIGINAL: [network.weights] * min(_ORIGINAL_SCORED, sizes.scored_networks)}
    for kind, some in scored.items():
        kinds[kind] = [with_leaves(network.weights, prepared.groups.filled(one)) for one in some]
    if prepared.groups.initial is not None:
        kinds[INITIAL] = [with_leaves(network.weights, prepared.groups.initial)] * len(
            kinds[ORIGINAL]
        )
    if result.finished and not _parameters(prepared, result)[0]:
        kinds[NO_TASK] = kinds[DRAWN]  # they are one distribution, and must not seem to differ
    code, size = prepared.potential.objective.code, batch_size(network, trials.fitted)
    return performance_table(
        code, kinds, fitted=trials.fitted, held_out=trials.held_out, batch_size=size, seed=seed
    )


def _some_scored(trials: Trials, count: int) -> np.ndarray:
    """The rows of the first few trials, which the plots show, and of `count` others at random."""
    others = seeds.generator(0, "scored trials").permutation(scored_rows(trials))[:count]
    return np.union1d(np.arange(len(trials))[:EXAMPLE_TRIALS], others)


def _parameters(prepared: PreparedNetwork, result: RunResult) -> tuple[float, np.ndarray]:
    """λ, and the centres of the harmonic restraints that hold the matched statistics."""
    if result.drawing is not None:
        return result.drawing.multiplier, result.drawing.adaptations[0].centres
    if result.last_adaptation is not None:
        return float(result.last_adaptation.multiplier), result.last_adaptation.centres
    return 0.0, prepared.held


def _how_it_ran(
    prepared: PreparedNetwork, result: RunResult, meter: StatisticsMeter
) -> dict[str, JsonValue]:
    target, supply = result.target, prepared.supply
    no_task_losses = result.no_task.losses[np.isfinite(result.no_task.losses)]
    settings: dict[str, JsonValue] = {
        "method": target.design.method,
        "bounces": target.design.bounces,
        "fitted_trials": len(target.trials),
        "distinct_fitted_trials": count_distinct(target.trials),
        "held_out_trials": int(supply.held_out.sum()),
        "relabelled": supply.relabelled,
        "own_loss": target.own_loss,
        "at_level": result.network_is_at_level,
        "beats_no_task": bool(target.own_loss < np.quantile(no_task_losses, _BEST_WITH_NO_TASK)),
        "has_statistics": bool(np.isfinite(meter.observed).any()),
        "roles": meter.measurer.roles,
        "spacing": 1,
    }
    if (drawing := result.drawing) is not None:
        steps = [float(series(stages, "step_size").mean()) for stages in drawing.stages]
        settings |= {"spacing": round(drawing.steps_a_stage), "step_sizes": steps}
        settings |= {"length": drawing.length, "bias": drawing.convergence().typical_bias}
        if target.is_fresh:
            settings["multiplier_error"] = drawing.multiplier * drawing.relative_bias
            sizes = target.design.sizes or prepared.cost.usual_sizes
            history = round(min(sizes.history, drawing.adaptations[0].memory))
            settings |= sizes._replace(history=history)._asdict()
    return settings
