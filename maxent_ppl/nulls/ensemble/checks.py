"""Whether the chains can be trusted. Each check gives a sentence, or None if it finds nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.inference.mixing import MIN_DRAWS, listing, statistic

from .mcmc import Walk

LONGER = "Run it again with a higher effort."
_STILL_GROWING = 1.25  # 1 once the start is forgotten, and 1.7 while a chain only diffuses
_NEAR = 0.4  # squared distance a weight; an overlap of 0.8
_ROUGH = 1.2
_FAR = 1.5  # a factor by which a rough λ alone seldom misses the level


def _late(walks: Sequence[Walk], name: str) -> NDArray[Any]:
    """Over the stages that give the draws, (chains, stages, ...)."""
    length = min(len(walk.stages) for walk in walks)
    return np.array([walk.series(name)[length // 2 : length] for walk in walks])


def _error_of_mean(series: NDArray[Any]) -> float:
    """From the two halves of each chain, or from ArviZ if that gives more."""
    halves = [half.mean() for chain in series for half in np.array_split(chain, 2) if len(half)]
    return float(np.fmax(np.std(halves) / 2, statistic(az.mcse, series[..., None])[0]))


def level_miss(walks: Sequence[Walk], level: float, least_loss: float = np.inf) -> str | None:
    """A miss matters if it is a tenth of the level, or leaves a network at the level an outlier.

    `least_loss` is one that the architecture is known to reach, and decides only the remedy.
    """
    losses = _late(walks, "loss")
    deviation = np.std([stage.loss for walk in walks for stage in walk.stages[-losses.shape[1] :]])
    matters = np.clip(1.5 * deviation, 0.005 * level, 0.1 * level)
    if abs(losses.mean() - level) <= np.clip(3 * _error_of_mean(losses), matters, 2 * matters):
        return None
    if 1 / _FAR <= losses.mean() / level <= _FAR:
        remedy = LONGER
    elif min(least_loss, losses.mean()) > level:
        remedy = "This architecture may not reach it: give a higher level, or a higher effort."
    else:
        remedy = (
            "That loss can be reached, but some tasks are done either well or badly, with no "
            "stable loss between. Give a lower level, or else a higher effort."
        )
    return (
        f"The chains did not hold the level: their mean loss is {losses.mean():.3g}, not "
        f"{level:.3g}. {remedy}"
    )


def near_level(walk: Walk, level: float) -> bool:
    """Whether one chain, at the λ that others chose, has the loss of their draws."""
    losses = np.array([stage.loss for stage in walk.stages[len(walk.stages) // 2 :]])
    return bool(abs(losses.mean() - level) <= min(max(2 * losses.std(), 0.2 * level), level))


def still_leaving(walks: Sequence[Walk], start: NDArray[Any]) -> str | None:
    """A chain that has forgotten its start gets no farther from it, however near it must stay."""
    length = min(len(walk.stages) for walk in walks)
    distances = np.array(
        [[np.sum((stage.z - start) ** 2) for stage in walk.stages[:length]] for walk in walks]
    )
    middle = distances[:, int(0.35 * length) : int(0.65 * length) + 1]
    end = distances[:, int(0.7 * length) :]
    stuck = (_late(walks, "reversed").mean(1) > 0.8).any()
    # Among few weights the distance is noisy, and growth must stand out from that.
    growing = end.mean() - 2 * end.std() / np.sqrt(end.size) > _STILL_GROWING * middle.mean()
    # A chain may also creep about near its start. One that must stay there crosses the room fast.
    late = np.array(
        [[stage.z for stage in walk.stages[length // 2 - 1 : length]] for walk in walks]
    )
    stride = np.sum(np.diff(late, axis=1) ** 2, (2, 3)).mean()
    creeping = end.mean() < _NEAR * np.sum(start**2) and stride < 0.1 * end.mean()
    if not (stuck or growing or creeping):
        return None
    return (
        "The chains did not leave their start: "
        + ("nearly all their moves were refused" if stuck else "they moved too slowly")
        + f", so the draws resemble the network more than the task requires. {LONGER} If the "
        + "network's loss is far below what counts as doing the task, give that as the level."
    )


def match_miss(walks: Sequence[Walk], names: Sequence[str], held: Any, widths: Any) -> str | None:
    missed = np.abs(_late(walks, "matched").mean((0, 1)) - held) > 2 * np.asarray(widths)
    if not missed.any():
        return None
    return f"The chains did not hold {listing(np.array(names)[missed])} at its value. {LONGER}"


def other_kind(own: NDArray[Any], random: NDArray[Any], names: pd.Index) -> str | None:
    """The statistics, (chains, draws, names), of chains from the network and from random starts."""
    if own.shape[1] < MIN_DRAWS:
        return None
    apart = np.abs(own.mean((0, 1)) - random.mean((0, 1)))
    error = np.hypot(statistic(az.mcse, own), statistic(az.mcse, random))
    spread = np.sqrt((own.var((0, 1)) + random.var((0, 1))) / 2)
    if not (differ := (apart > 5 * error) & (apart > spread)).any():
        return None
    named = listing([f"“{name}”" for name in names[differ]], 3)
    return (
        f"Chains from the network and from random weights differ in {named}: the "
        "task has more than one kind of solution, as far as chains of this length can tell. The "
        "draws hold both kinds, in shares that mean nothing."
    )


def rough_statistics(r_hat: pd.Series) -> str | None:
    if not (rough := r_hat > _ROUGH).any():
        return None
    return (
        f"{rough.sum()} of {len(rough)} statistics mixed slowly (R-hat up to {r_hat.max():.2f}), "
        "so their means and standard deviations are rough. The p-value does not rest on mixing."
    )
