"""Recognise a task generator, and draw as many of its trials as fit in a memory budget."""

from collections.abc import Iterable, Mapping

import numpy as np

from maxent_ppl.support import seeds
from maxent_ppl.support.types import Unchecked

from . import batches, environments
from .environments import TrialSource
from .trials import Trials


def is_source(value: Unchecked) -> bool:
    """Whether `Trials.draw` can draw from the value. `Trials`, tasks and None are not sources.

    >>> is_source(lambda: None), is_source(Trials([[1.0]])), is_source(None)
    (True, False, False)
    """
    if isinstance(value, str | bytes | Mapping | np.ndarray):
        return False
    if environments.is_environment(value) or hasattr(value, "get_trial_batch"):
        return True
    return callable(value) or isinstance(value, Iterable) or batches.is_torch_dataset(value)


def draw_up_to(
    source: TrialSource, count: int, *, seed: "seeds.Seed | None", max_bytes: float
) -> Trials:
    """Like `Trials.draw`, but stop early if the source ends or the trials exceed `max_bytes`.

    The limit applies to the arrays of the result, which has at least one trial. Drawing them needs
    about three times as much memory.

    >>> len(draw_up_to([(np.eye(3), np.ones(3))], 100, seed=0, max_bytes=1e6))
    3
    """
    trials = Trials(**batches.gather(source, count, seed=seed, max_bytes=max_bytes))
    arrays = trials.inputs, trials.targets, trials.mask, trials.labels, trials.lengths
    size = sum(array.nbytes for array in arrays if array is not None)
    return trials if size <= max_bytes else trials[: max(int(len(trials) * max_bytes / size), 1)]
