"""How the choices of rank-one networks depend on each stimulus in each context."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from maxent_ppl.support import seeds
from maxent_ppl.tasks.decision import DecisionTask

from .dynamics import integrate_together
from .parameters import RNNParameters

if TYPE_CHECKING:
    import pandas as pd


class _RankOneNetwork(Protocol):
    @property
    def contexts(self) -> int: ...

    @property
    def inputs(self) -> int: ...

    def as_rnn(self, task: DecisionTask) -> RNNParameters: ...


def psychometric_curves(
    networks: Sequence[_RankOneNetwork],
    task: DecisionTask,
    trials: int = 1000,
    seed: seeds.Seed = 0,
) -> list["pd.DataFrame"]:
    """Return the `psychometric` tables of several networks of one size, using the same noise."""
    import pandas as pd

    contexts, inputs, seed = networks[0].contexts, networks[0].inputs, seeds.as_int(seed)
    drawn, cued = task.draw(trials, contexts, inputs, seed), task.target_for(contexts, inputs) != 0
    trial, index = np.indices(drawn.means.shape).reshape(2, -1)
    stimuli = pd.DataFrame(
        {"context": drawn.context[trial], "input": index, "mean": drawn.means.ravel()}
    )
    rnns, tables = [network.as_rnn(task) for network in networks], []
    for activity in integrate_together(rnns, task.with_cues(drawn, contexts), seed):
        choices = stimuli.assign(positive=activity.finite().output[trial, -1, 0] > 0)
        groups = choices.groupby(list(stimuli))["positive"]
        curves = groups.agg(trials="size", positive="mean").reset_index()
        tables.append(curves.assign(cued=cued[curves["context"], curves["input"]]))
    return tables
