"""Many sets of weights run on the same trials, and how well they do."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxent_ppl.networks.objective import Code, outputs_of
from maxent_ppl.support import seeds
from maxent_ppl.support.threads import on_cores
from maxent_ppl.tasks.losses import trial_losses
from maxent_ppl.tasks.trials import Trials, worse_by

ORIGINAL, DRAWN, NO_TASK = "original", "ensemble", "no task"
SHUFFLED, INITIAL = "shuffled", "initial"
MARGIN = 0.03


class _Scored(NamedTuple):
    figures: NDArray[Any]  # the score and the loss, on the fresh and then on the fitted trials
    shares: NDArray[Any]  # of the fresh trials in that loss
    example: NDArray[Any]


def performance_table(
    code: Code,
    kinds: Mapping[str, Sequence[Any]],
    fitted: Trials,
    fresh: Trials,
    size: int,
    seed: int,
) -> tuple[pd.DataFrame, dict[str, NDArray[Any]]]:
    """A row for each kind of network, and the first one's outputs on a few of the `fresh` trials.

    The noise is new, and the same for the n-th network of every kind. Losses are medians, since
    some networks with no task overflow.
    """
    terms, fitted_terms = fresh.loss_terms(), fitted.loss_terms()

    def scored(numbered: tuple[int, Any]) -> _Scored:
        index, weights = numbered
        key = seeds.jax_key(seed, "fresh noise", index)
        new = old = outputs_of(code, weights, fresh.inputs, size, key)
        if fitted is not fresh:
            old = outputs_of(code, weights, fitted.inputs, size, jax.random.fold_in(key, 1))
        # A single output may come without its axis.
        bare = new.shape == fresh.inputs.shape[:-1] == np.asarray(fresh.targets).shape[:-1]
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(trial_losses(new, terms), nan=np.inf, posinf=np.inf)
            figures = (
                fresh.score(new),
                shares.sum(),
                fitted.score(old),
                trial_losses(old, fitted_terms).sum(),
            )
        example = new[:3, ..., None] if bare or new.ndim == 1 else new[:3]
        return _Scored(np.where(np.isnan(figures), np.inf, figures), shares, example.copy())

    rows, examples = {}, {}
    for kind, networks in kinds.items():
        found = on_cores(scored, list(enumerate(networks)))
        score, loss, fitted_score, fitted_loss = np.transpose([one.figures for one in found])
        examples[kind] = found[0].example
        with np.errstate(all="ignore"):
            typical_shares = np.median([one.shares for one in found], 0)
            rows[kind] = {
                "score": score.mean(),
                "sd": score.std(),
                "loss": np.median(loss),
                "loss_error": np.sqrt(len(fresh)) * typical_shares.std(),
                "fitted_score": fitted_score.mean(),
                "fitted_loss": np.median(fitted_loss),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("network"), examples


def shortfall(
    performance: pd.DataFrame, trials: Trials, own_level: bool, frozen_loss: float, off_level: bool
) -> str | None:
    """Why the draws do not count as doing the task, if they do not.

    Args:
        frozen_loss: The scored draws' ``fitted_loss``, but under the noise that the chains saw.
            Infinite if they saw new noise at every step.
        off_level: Whether the chains missed the level, which is then cause enough of a low score.
    """
    original, drawn = performance.loc[ORIGINAL], performance.loc[DRAWN]
    gap = worse_by(drawn["score"], drawn["fitted_score"], trials.measure)
    scores = f"{drawn['score']:.3g} on held-out trials and {drawn['fitted_score']:.3g} on their own"
    memorised = (
        f"The chains memorised their trials: the draws score {scores}. Give several times as many "
        "trials or their generator, or held_out=0 if these are all that the task has."
    )
    behind = worse_by(drawn["score"], original["score"], trials.measure)
    if own_level and behind <= MARGIN:
        return None
    allowed = frozen_loss / 2, MARGIN * performance.loc[NO_TASK, "loss"], 2 * drawn["loss_error"]
    if drawn["fitted_loss"] - frozen_loss > max(allowed):
        return (
            f"The chains memorised the network's noise: the draws' loss is {frozen_loss:.3g} under "
            f"the one draw of it that each trial has, and {drawn['fitted_loss']:.3g} under fresh "
            'noise. Use method="fresh", or give several times as many trials.'
        )
    if not own_level:  # the original is then no standard
        beyond_chance = drawn["loss"] - drawn["fitted_loss"] > 2 * drawn["loss_error"]
        return memorised if gap > MARGIN and beyond_chance else None
    if gap > behind / 2:
        return memorised
    if off_level:
        return None
    return (
        f"The draws score {drawn['score']:.3g}, against the original's {original['score']:.3g}. "
        "Give more trials, since a few score by luck. If this loss leaves the score open, give a "
        "lower level."
    )


def loose_fit(performance: pd.DataFrame) -> str | None:
    """The score can hold up while the loss shows that part of the task was left out."""
    original, drawn = performance.loc[ORIGINAL], performance.loc[DRAWN]
    excess = drawn["loss"] - 1.5 * max(original["loss"], original["fitted_loss"])
    if not excess > 0:
        return None
    return (
        f"On held-out trials the draws' loss is {drawn['loss']:.3g}, against the original's "
        f"{original['loss']:.3g}. More trials would force more, so part of what seems added by "
        "training may belong to the task."
    )
