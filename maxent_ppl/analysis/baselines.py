"""Score a network and its baselines, such as surrogates and controls, on the same trials."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.trials import Trials, worse_by

_ROUNDING = 1e-12


class ScoredNetwork(NamedTuple):
    """One of the networks in a table of scores: the original, or one of its baselines.

    Attributes:
        kind: Its label, such as ``"original"`` or ``"surrogate"``.
        draw: Its index among the networks of that kind.
        move: How far pinning moved its weights, or NaN if that is not known. Pinning adjusts the
            weights of a sampled network until it meets the constraints exactly.
    """

    kind: str
    draw: int
    network: AnyNetwork
    move: float = math.nan


def score_table(
    found: Sequence[ScoredNetwork], outputs: Iterable[Floats], trials: Trials
) -> pd.DataFrame:
    """Return a table with each network's score, given its `outputs` on the trials."""
    rows = [
        (one.kind, one.draw, trials.score(own)) for one, own in zip(found, outputs, strict=True)
    ]
    return pd.DataFrame(rows, columns=["network", "draw", trials.measure])


def mean_scores(table: pd.DataFrame) -> "pd.Series[float]":
    """Return each kind's mean score in a `score_table`, as a series named after the measure."""
    return table.groupby("network", sort=False)[table.columns[2]].mean()


def keeps_up(scores: "pd.Series[float]", kind: str, margin: float) -> bool:
    """Whether this kind's mean score is at most `margin` worse than the original's."""
    return bool(worse_by(scores[kind], scores["original"], str(scores.name)) <= margin + _ROUNDING)
