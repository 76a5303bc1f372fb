"""Whether the chains can be trusted. Each check gives a sentence, or None if it finds nothing."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.inference.mixing import MIN_DRAWS, listing, statistic

from .convergence import MAX_R_HAT, MIN_EFFECTIVE_DRAWS, MIXED_SHARE, Convergence, Values
from .samplers.base import Position
from .samplers.chain import Stage, series

ChainStages = Sequence[Sequence[Stage]]

LONGER = "Run it again with a higher effort."
_OR_LOOSER = (
    "If the network's loss is far below what counts as doing the task, give that as the level."
)
_FAR = 1.5  # a factor by which a rough λ alone seldom misses the level
_LOST = 10.0  # a factor above the level that chance does not explain
_SMALLEST_MISS, _LARGE_MISS = 0.005, 0.1  # shares of the level
_WORTH_CORRECTING = 0.05  # likewise, where long chains know their mean loss that well
_MAX_MULTIPLIER_SPREAD = 0.3  # the standard deviation of ln λ, over all chains that steer it
_MAX_ENERGYING = 0.2  # the difference in ln λ between the two step sizes
_STUCK = 0.8  # the share of moves that are refused
OVERFLOWING = 0.01  # the share of the fresh sampler's steps at which the loss is not finite
_NEAR = 0.4  # squared distance a weight; an overlap of 0.8
_STILL_GROWING = 1.25  # the squared distance from the start, from one half of the draws to the next
_KINDS_ERRORS = 5  # standard errors between two kinds of solution


def _losses(chains: ChainStages) -> Float[np.ndarray, "chains stages"]:
    return np.array([series(stages, "loss") for stages in chains])


def _error_of_mean(losses: Float[np.ndarray, "chains stages"]) -> float:
    """The mean's error from the two halves of each chain, or ArviZ's if that is larger."""
    halves = [half.mean() for chain in losses for half in np.array_split(chain, 2) if len(half)]
    by_halves = np.std(halves) / np.sqrt(max(len(halves) - 1, 1))
    return float(np.fmax(by_halves, statistic(az.mcse, losses[..., None])[0]))


def loss_deviation(chains: ChainStages, *, fresh: bool) -> float:
    """The loss's standard deviation in a chain. The fresh sampler knows only a bound on it."""
    if fresh:
        last = chains[-1][-1].adaptation
        return float(np.sqrt(last.heat_capacity) / last.multiplier)
    return float(np.sqrt(np.mean([np.var([stage.loss for stage in stages]) for stages in chains])))


def misses_level(chains: ChainStages, level: float, *, fresh: bool) -> bool:
    """A miss matters if it is a tenth of the level, or leaves a network at the level an outlier."""
    losses, deviation = _losses(chains), loss_deviation(chains, fresh=fresh)
    matters = np.clip(1.5 * deviation, _SMALLEST_MISS * level, _LARGE_MISS * level)
    allowed = np.clip(3 * _error_of_mean(losses), matters, 2 * matters)
    return not abs(losses.mean() - level) <= allowed


def surely_misses(chains: ChainStages, level: float, *, cheap: bool) -> bool:
    """Whether exact chains miss the level beyond chance, and by enough to be worth a new λ.

    That discards the draws. Unless they were `cheap`, it is done only if the run would fail.
    """
    losses = _losses(chains)
    miss, error = abs(losses.mean() - level), _error_of_mean(losses)
    if cheap and miss > max(4 * error, _WORTH_CORRECTING * level):
        return True
    return bool(miss > 2.5 * error and misses_level(chains, level, fresh=False))


def level_miss(
    chains: ChainStages, level: float, *, least_loss: float = np.inf, fresh: bool = False
) -> str | None:
    """Each chain is judged on its own, since two may miss the level on opposite sides.

    `least_loss` is one that the architecture is known to reach, and decides only the remedy.
    """
    gap = (
        "That loss can be reached, but some tasks are done either well or badly, with no stable "
        "loss between. Give a lower level, or else a higher effort."
    )
    means = _losses(chains).mean(1)
    missed = [misses_level([stages], level, fresh=fresh) for stages in chains]
    if not any(missed) and not misses_level(chains, level, fresh=fresh):
        if not fresh:
            return None
        logs = np.log([series(stages, "multiplier") for stages in chains])
        # Where the task constrains little, a wide range of λ gives nearly the same draws.
        capacity = chains[-1][-1].adaptation.heat_capacity
        if logs.std() <= max(_MAX_MULTIPLIER_SPREAD, 1 / np.sqrt(capacity)):
            return None
        return (
            f"The chains did not hold the level at one λ: it ranged from {np.exp(logs.min()):.3g} "
            f"to {np.exp(logs.max()):.3g}. {gap}"
        )
    if ((level <= _FAR * means) & (means <= _FAR * level)).all():
        remedy = LONGER
    elif min(least_loss, means.min()) > level:
        remedy = "This architecture may not reach it: give a higher level, or a higher effort."
    else:
        remedy = gap
    found = ", ".join(f"{mean:.3g}" for mean in means)
    return (
        f"The chains did not hold the level: their mean losses are {found}, and the level is "
        f"{level:.3g}. {remedy}"
    )


def lost_task(chains: ChainStages, level: float) -> str | None:
    """Whether a fresh chain of an unfinished run is so far above the level as to spoil it."""
    means = _losses(chains).mean(1)
    if not (lost := ~(means <= _LOST * level)).any():
        return None
    return (
        f"Of the {len(means)} chains, {lost.sum()} lost the task, with mean losses of up to "
        f"{means.max():.3g} at a level of {level:.3g}. More minutes are unlikely to mend that. "
        "The fresh sampler can step into networks whose activity explodes, and "
        'method="exact" refuses such steps.'
    )


def near_level(stages: Sequence[Stage], level: float) -> bool:
    """Whether one chain, at the λ that others chose, has the loss of their draws."""
    losses = np.array([stage.loss for stage in stages])
    return bool(abs(losses.mean() - level) <= min(max(2 * losses.std(), 0.2 * level), level))


def still_leaving(chains: ChainStages, start: Position) -> str | None:
    """Chains that have forgotten their start get no farther from it, however near they stay."""
    positions = np.array([[stage.position for stage in stages] for stages in chains])
    distances = np.sum((positions - start) ** 2, (2, 3))
    first, second = np.array_split(distances, 2, axis=1)
    stuck = any(series(stages, "rejected").mean() > _STUCK for stages in chains)
    # Among few weights the distance is noisy, and growth must stand out from that.
    growing = (
        second.mean() - 2 * second.std() / np.sqrt(second.size) > _STILL_GROWING * first.mean()
    )
    # A chain may also creep about near its start. One that is confined there is fine if its steps
    # are large beside its range.
    stride = np.sum(np.diff(positions, axis=1) ** 2, (2, 3)).mean()
    creeping = second.mean() < _NEAR * np.sum(start**2) and stride < 0.02 * second.mean()
    if stuck:
        return (
            "The chains did not leave their start: nearly all their moves were refused. That "
            "happens when the gradient is not the loss's own, as with spikes, thresholds or "
            f"detached tensors, so replace those by smooth functions. {_OR_LOOSER}"
        )
    if not (growing or creeping):
        return None
    return (
        "The chains did not leave their start: they moved too slowly, so the draws resemble the "
        f"network more than the task requires. {LONGER} {_OR_LOOSER}"
    )


def share_overflowed(chains: ChainStages) -> float:
    return float(np.mean([series(stages, "rejected") for stages in chains]))


def overflows(chains: ChainStages) -> str | None:
    """Check how often the fresh sampler turned back because its loss was not finite."""
    if (share := share_overflowed(chains)) <= OVERFLOWING:
        return None
    return (
        f"The activity overflowed at {share:.0%} of the steps, so the draws' expected loss may not "
        "be finite. Freeze the weights that keep the network stable, or use shorter trials."
    )


def match_miss(
    chains: ChainStages, names: Sequence[str], held: np.ndarray, widths: np.ndarray
) -> str | None:
    means = np.mean([series(stages, "matched") for stages in chains], (0, 1))
    if not (missed := np.abs(means - held) > 2 * np.asarray(widths)).any():
        return None
    return f"The chains did not hold {listing(np.array(names)[missed])} at its value. {LONGER}"


def not_converged(convergence: Convergence) -> str | None:
    if convergence.converged:
        return None
    if convergence.mixed.mean() >= MIXED_SHARE:
        return f"The chains are too short to show the bias of their step size. {LONGER}"
    return (
        f"The chains have not converged: {convergence.mixed.sum()} of {len(convergence.mixed)} "
        f"statistics have an R-hat of at most {MAX_R_HAT} and {MIN_EFFECTIVE_DRAWS} effective "
        f"draws, and {MIXED_SHARE:.0%} must. {LONGER} {_OR_LOOSER}"
    )


def heating(chains: ChainStages, level: float) -> tuple[float, float]:
    """How much more λ the fresh sampler's longer step needs than its shorter one, and the error.

    Both are differences of ln λ. What a chain's loss still misses of the level is counted as the
    Newton step that would mend it, so that it does not matter how far the steering has come.
    """
    multipliers = np.array([series(stages, "multiplier") for stages in chains])
    capacity = chains[-1][-1].adaptation.heat_capacity
    needed = np.log(multipliers) + multipliers * (_losses(chains) - level) / capacity
    long, short = needed[:2], needed[2:]
    return float(long.mean() - short.mean()), math.hypot(*map(_error_of_mean, (long, short)))


def is_overheated(chains: ChainStages, level: float) -> bool:
    """Whether the two step sizes need such different λ that the bias need not go as the step.

    That shows far sooner than a bias in the statistics does. Where the task constrains little, a
    wide range of λ changes the loss by under one standard deviation, and is allowed.
    """
    difference, error = heating(chains, level)
    one_deviation = 1 / math.sqrt(chains[-1][-1].adaptation.heat_capacity)
    return abs(difference) - 2 * error > max(one_deviation, _MAX_ENERGYING)


def too_biased(chains: ChainStages, level: float, convergence: Convergence) -> str | None:
    if convergence.too_biased:
        effect = (
            f"shifts the statistics by about {convergence.typical_bias:.1f} standard deviations"
        )
    elif is_overheated(chains, level):
        effect = f"changes λ by about {abs(heating(chains, level)[0]):.0%}"
    else:
        return None
    return (
        f'The step size {effect}, even after it was shortened. Use method="exact", with many '
        "trials."
    )


def other_kind(own: Values, random: Values, names: pd.Index) -> str | None:
    """Compares the statistics of the chains from the network with those from random starts."""
    if min(own.shape[1], random.shape[1]) < MIN_DRAWS:
        return None
    apart = np.abs(own.mean((0, 1)) - random.mean((0, 1)))
    # A count that never changes has no Monte Carlo error.
    error = np.hypot(*np.nan_to_num([statistic(az.mcse, own), statistic(az.mcse, random)]))
    spread = np.sqrt((own.var((0, 1)) + random.var((0, 1))) / 2)
    if not (differ := (apart > _KINDS_ERRORS * error) & (apart > spread)).any():
        return None
    named = listing([f"“{name}”" for name in names[differ]], 3)
    return (
        f"Chains from the network and from random weights differ in {named}: the task has more "
        "than one kind of solution, as far as chains of this length can tell. The draws are of the "
        "kind that the network leads to."
    )


def unmixed_statistics(table: pd.DataFrame) -> str | None:
    if not (count := int((~table["mixed"]).sum())):
        return None
    return (
        f"Of {len(table)} statistics, {count} did not mix. Their means are rough, so their verdict "
        "is unresolved."
    )
