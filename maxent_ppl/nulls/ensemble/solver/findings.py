"""From the chains to an `Ensemble`: its draws, their statistics and their scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxent_ppl.files.roles.troubleshoot import troubleshoot
from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.inference.fits import build_fit
from maxent_ppl.inference.mixing import listing, statistic
from maxent_ppl.networks.leaves import with_leaves
from maxent_ppl.support import seeds
from maxent_ppl.support.results import Settings
from maxent_ppl.support.threads import one_blas_thread

from .. import checks
from ..distribution import Ensemble
from ..measurer import Measurer, spaced
from ..performance import (
    DRAWN,
    NO_TASK,
    ORIGINAL,
    loose_fit,
    performance_table,
    shortfall,
)
from ..significance import p_values, robust_scale, window_around
from .plan import Solution
from .subject import Subject

_SCORED = {ORIGINAL: 4, DRAWN: 20, NO_TASK: 20}
_NO_TASK_MEASURED = 40
_RELABELLED = (
    "The network chooses rightly with outputs far from the targets, so they were taken as logits, "
    "and the loss is the cross-entropy."
)


@one_blas_thread()
def ensemble_of(subject: Subject, solution: Solution, settings: Mapping[str, Any]) -> Ensemble:
    groups, spheres, seed = subject.groups, subject.potential.spheres, settings["seed"]
    level = settings["level"] or subject.loss
    points, losses, draws, window = _kept(solution, level, seed)
    states = spheres.free(points)
    no_task = spheres.free(spaced(solution.no_task.points, _NO_TASK_MEASURED))

    objective = subject.potential.objective
    measure = Measurer(subject.network, subject.trials, groups, objective.code)
    observed = pd.Series(measure(groups.weights), dtype=float)
    values, bare = (
        pd.DataFrame([measure(groups.filled(free)) for free in some], columns=observed.index)
        for some in (states, no_task)
    )
    usable = np.isfinite(observed) & np.isfinite(values).all()
    usable &= values.max() - values.min() > 1e-5 * values.abs().max()
    observed, values, bare = observed[usable], values.loc[:, usable], bare.loc[:, usable]
    by_chain = values.to_numpy(float)[draws]
    table = _statistics_table(observed, by_chain, bare)
    table["p_value"] = p_values(observed.to_numpy(), values.to_numpy(float), draws, window)

    fitted = subject.fitted
    fresh = subject.trials[subject.held_out] if subject.held_out.any() else fitted
    kinds = {ORIGINAL: [subject.network.weights] * _SCORED[ORIGINAL]}
    for kind, some in ((DRAWN, states[draws.ravel()]), (NO_TASK, no_task)):
        arrays = map(groups.filled, spaced(some, _SCORED[kind]))
        kinds[kind] = [with_leaves(subject.network.weights, one) for one in arrays]
    if not solution.multiplier:  # they are one distribution, and must not seem to differ
        kinds[NO_TASK] = kinds[DRAWN]
    size = objective.inputs.shape[1]
    performance, examples = performance_table(objective.code, kinds, fitted, fresh, size, seed)

    frozen_loss = float(np.median(spaced(losses[draws.ravel()], _SCORED[DRAWN])))
    walks = solution.from_network
    missed = checks.level_miss(walks, level, solution.least_loss) if walks else None
    problems = _problems(subject, solution, performance, frozen_loss, missed, settings)
    comparable = subject.held_out.any() and not settings["level"] and not missed
    notes = [loose_fit(performance) if comparable else None]
    notes += [_RELABELLED if settings["relabelled"] else None]
    if groups.unused:
        notes.append(
            f"The network's code hides some weights of {listing(groups.unused)}. They have groups "
            "of their own, and count as 0 in the statistics."
        )
    if solution.from_network and not settings["information"]:
        notes.append("No chain began from random weights, so other kinds of solution may exist.")
    notes += _notes(solution, by_chain, table)
    at_level = solution.through_network
    if not solution.from_network:
        at_level = losses.min() / 2 <= subject.loss <= 2 * losses.max()
    settings = {**settings, "own_loss": subject.loss, "at_level": bool(at_level)}
    settings |= {"spacing": solution.spacing, "roles": measure.roles}
    series = {"loss": losses[draws]} | {n: by_chain[..., i] for i, n in enumerate(observed.index)}
    return Ensemble(
        level,
        solution.multiplier,
        *solution.information,
        performance,
        table,
        tuple(filter(None, problems)),
        tuple(filter(None, notes)),
        build_fit(series, {}, {}, {"source": "sample_ensemble"}),
        subject.network,
        subject.trials,
        subject.held_out,
        examples,
        Settings(settings),
        groups,
        np.vstack([states, no_task[:1]]),
        draws,
        window,
        np.array([solution.centres, subject.potential.widths], float),
        subject.potential.match.functions,
    )


def _kept(solution: Solution, level: float, seed: int) -> tuple[NDArray[Any], ...]:
    """The z and the loss of every state that is needed, and the draws and the window among them."""
    if not solution.from_network:
        points = solution.no_task.points
        draws = np.arange(len(points)).reshape(2, -1)
        return points, solution.no_task.losses[: len(points)], draws, draws[0, :0]
    length = min(len(walk.stages) for walk in solution.from_network)
    count = length - length // 2
    stages = [stage for walk in solution.from_network for stage in walk.stages[:length]]
    ends = [length, 2 * length]
    for walk in solution.from_random:
        if len(walk.stages) >= count and checks.near_level(walk, level):
            stages += walk.stages[-count:]
            ends.append(len(stages))
    draws = np.array(ends)[:, None] + np.arange(-count, 0)
    window = window_around(length, seeds.generator(seed, "window"))
    window = window if solution.through_network else window[:0]
    needed = np.union1d(draws, window)
    points, losses = zip(*((stages[at].z, stages[at].loss) for at in needed), strict=True)
    indices = (np.searchsorted(needed, at) for at in (draws, window))
    return np.array(points), np.array(losses), *indices


def _statistics_table(
    observed: pd.Series, by_chain: NDArray[Any], bare: pd.DataFrame
) -> pd.DataFrame:
    drawn = by_chain.reshape(by_chain.shape[0] * by_chain.shape[1], -1)
    mean, sd = drawn.mean(0), drawn.std(0, ddof=1)
    bare = bare.where(np.isfinite(bare))
    bare_sd = robust_scale(bare.fillna(bare.median()).to_numpy(float))
    columns = {"observed": observed, "mean": mean, "sd": sd, "z": (observed - mean) / sd}
    columns |= {"p_value": np.nan, "no_task": bare.median(), "no_task_sd": bare_sd}
    columns["forced"] = (mean - bare.median()) / np.hypot(sd, bare_sd)
    columns |= {"r_hat": statistic(az.rhat, by_chain), "ess": statistic(az.ess, by_chain)}
    return pd.DataFrame(columns, index=observed.index, dtype=float).rename_axis("statistic")


def _problems(
    subject: Subject,
    solution: Solution,
    performance: pd.DataFrame,
    frozen_loss: float,
    missed: str | None,
    settings: Mapping[str, Any],
) -> list[str | None]:
    found: list[str | None] = []
    own_level, failing = settings["level"] is None, None
    if own_level:
        some = subject.trials[spaced(np.arange(len(subject.trials)), 1000)]
        if failing := troubleshoot(subject.network, some, settings["seed"]):
            found.append(f"{failing}\nTo use only its architecture and scales, give a level.")
    if settings["done"] < 1:
        found.append(
            f"The budget of {settings['minutes']:g} min ran out after {settings['done']:.0%} of "
            "the planned steps. Run it again to go on from here, or give more minutes."
        )
        return found  # the other checks would blame the chains for being short
    if walks := solution.from_network:
        found += [
            missed,
            checks.still_leaving(walks, subject.z),
            checks.match_miss(walks, settings["match"], subject.held, subject.potential.widths),
        ]
    if not failing:
        found.append(shortfall(performance, subject.trials, own_level, frozen_loss, bool(missed)))
    return found


def _notes(solution: Solution, by_chain: NDArray[Any], table: pd.DataFrame) -> list[str | None]:
    notes = [checks.rough_statistics(table["r_hat"])]
    if len(by_chain) > 2:
        notes.append(checks.other_kind(by_chain[:2], by_chain[2:], table.index))
    started = [walk for walk in solution.from_random if len(walk.stages) >= by_chain.shape[1]]
    if lost := len(started) - (len(by_chain) - 2):
        notes.append(
            f"{lost} of {len(started)} chains from random weights did not settle at the level, and "
            "are left out. The task may have other kinds of solution than the draws show."
        )
    return notes
