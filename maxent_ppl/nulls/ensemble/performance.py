"""The scores of the network, its draws and the controls, and the checks that rest on them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from maxent_ppl.networks.objective import Code, outputs_of
from maxent_ppl.support import seeds
from maxent_ppl.support.threads import on_cores
from maxent_ppl.support.types import PyTree
from maxent_ppl.tasks.losses import trial_losses
from maxent_ppl.tasks.trials import Trials, worse_by

ORIGINAL, DRAWN, NO_TASK = "original", "ensemble", "no task"
SHUFFLED, INITIAL = "shuffled", "initial"
MARGIN = 0.03  # by which a score must be worse to count as worse
EXAMPLE_TRIALS = 3  # whose outputs are kept for the plots
_LOOSE_FIT = 1.5  # the draws' held-out loss over the original's
_BEYOND_CHANCE = 2  # standard errors


class _Scores(NamedTuple):
    """One network's results. A figure that is NaN has been made infinite.

    Attributes:
        figures: The score and the loss on the held-out trials, and then on the fitted ones.
        trial_losses: Each held-out trial's share of the loss.
    """

    figures: Float[np.ndarray, " 4"]
    trial_losses: Float[np.ndarray, " trials"]
    outputs: Float[np.ndarray, "examples ..."]


def performance_table(
    code: Code,
    kinds: Mapping[str, Sequence[PyTree]],
    *,
    fitted: Trials,
    held_out: Trials,
    batch_size: int,
    seed: int,
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """A row of scores for each kind of network, and a few outputs of the first of each kind.

    The noise is new, and the same for the n-th network of every kind. Losses are medians, since
    some networks with no task overflow.
    """
    terms, fitted_terms = held_out.loss_terms(), fitted.loss_terms()

    def scored(numbered: tuple[int, PyTree]) -> _Scores:
        index, weights = numbered
        key = seeds.jax_key(seed, "fresh noise", index)
        new = old = outputs_of(code, weights, held_out.inputs, batch_size, key)
        if fitted is not held_out:
            old = outputs_of(code, weights, fitted.inputs, batch_size, jax.random.fold_in(key, 1))
        # A single output may come without its axis.
        bare = new.shape == held_out.inputs.shape[:-1] == np.asarray(held_out.targets).shape[:-1]
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(trial_losses(new, terms), nan=np.inf, posinf=np.inf)
            figures = (
                held_out.score(new),
                shares.sum(),
                fitted.score(old),
                trial_losses(old, fitted_terms).sum(),
            )
        example = new[:EXAMPLE_TRIALS, ..., None] if bare or new.ndim == 1 else new[:EXAMPLE_TRIALS]
        return _Scores(np.where(np.isnan(figures), np.inf, figures), shares, example.copy())

    rows, examples = {}, {}
    for kind, networks in kinds.items():
        found = on_cores(scored, list(enumerate(networks)))
        score, loss, fitted_score, fitted_loss = np.transpose([one.figures for one in found])
        examples[kind] = found[0].outputs
        with np.errstate(all="ignore"):
            typical_shares = np.median([one.trial_losses for one in found], 0)
            rows[kind] = {
                "score": score.mean(),
                "sd": score.std(),
                "loss": np.median(loss),
                "loss_error": np.sqrt(len(held_out)) * typical_shares.std(),
                "fitted_score": fitted_score.mean(),
                "fitted_loss": np.median(fitted_loss),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("network"), examples


def shortfall(
    performance: pd.DataFrame, trials: Trials, own_level: bool, frozen_loss: float, off_level: bool
) -> str | None:
    """Why the draws do not count as doing the task, if they do not.

    Args:
        own_level: Whether the level is the network's own loss.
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
    allowed = (
        frozen_loss / 2,
        MARGIN * performance.loc[NO_TASK, "loss"],
        _BEYOND_CHANCE * drawn["loss_error"],
    )
    if drawn["fitted_loss"] - frozen_loss > max(allowed):
        return (
            f"The chains memorised the network's noise: the draws' loss is {frozen_loss:.3g} under "
            f"the one draw of it that each trial has, and {drawn['fitted_loss']:.3g} under fresh "
            'noise. Use method="fresh", or give several times as many trials.'
        )
    if not own_level:  # the original is then no standard
        beyond_chance = drawn["loss"] - drawn["fitted_loss"] > _BEYOND_CHANCE * drawn["loss_error"]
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
    """A note, if the draws' held-out loss shows that their trials left out part of the task."""
    original, drawn = performance.loc[ORIGINAL], performance.loc[DRAWN]
    excess = drawn["loss"] - _LOOSE_FIT * max(original["loss"], original["fitted_loss"])
    if not excess > 0:
        return None
    return (
        f"On held-out trials the draws' loss is {drawn['loss']:.3g}, against the original's "
        f"{original['loss']:.3g}. More trials would force more, so a statistic that is called "
        "beyond may yet belong to the task."
    )
