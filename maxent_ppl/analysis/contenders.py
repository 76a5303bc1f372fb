"""A network beside its surrogates and controls, all scored on the same trials."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.trials import Trials, loss


class Contender(NamedTuple):
    """One network of a `kind`, and how far pinning moved its weights, if that is known."""

    kind: str
    draw: int
    network: AnyNetwork
    move: float = math.nan


def score_table(
    found: Sequence[Contender], outputs: Iterable[Floats], trials: Trials
) -> pd.DataFrame:
    """A row for each contender, from its `outputs` on the trials."""
    rows = [
        (one.kind, one.draw, trials.score(own)) for one, own in zip(found, outputs, strict=True)
    ]
    return pd.DataFrame(rows, columns=["network", "draw", trials.measure])


def mean_scores(table: pd.DataFrame) -> "pd.Series[float]":
    """For each kind in a `score_table`. The series is named after the measure."""
    return table.groupby("network", sort=False)[table.columns[2]].mean()


def keeps_up(scores: "pd.Series[float]", kind: str, margin: float) -> bool:
    """Whether this kind's mean score is within `margin` of the original's."""
    return bool(loss(scores[kind], scores["original"], str(scores.name)) <= margin + 1e-12)
