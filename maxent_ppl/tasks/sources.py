"""Task generators: telling one from other arguments, and drawing as many trials as will fit."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from maxent_ppl.support import seeds

from . import batches, environments
from .trials import Trials


def is_source(value: Any) -> bool:
    """Whether it is something to give to `Trials.draw`, and not trials, a task or None.

    >>> is_source(lambda: None), is_source(Trials([[1.0]])), is_source(None)
    (True, False, False)
    """
    if isinstance(value, str | bytes | Mapping | np.ndarray):
        return False
    if environments.is_environment(value) or hasattr(value, "get_trial_batch"):
        return True
    return callable(value) or isinstance(value, Iterable) or batches.is_torch_dataset(value)


def draw_up_to(source: Any, count: int, *, seed: "seeds.Seed | None", max_bytes: float) -> Trials:
    """As `Trials.draw`, but fewer trials where the source ends or they would pass `max_bytes`.

    The bytes are those of the arrays in the result, which has at least one trial. While they are
    drawn, about three times as many are in use.

    >>> len(draw_up_to([(np.eye(3), np.ones(3))], 100, seed=0, max_bytes=1e6))
    3
    """
    trials = Trials(**batches.gather(source, count, seed=seed, max_bytes=max_bytes))
    arrays = trials.inputs, trials.targets, trials.mask, trials.labels, trials.lengths
    size = sum(array.nbytes for array in arrays if array is not None)
    return trials if size <= max_bytes else trials[: max(int(len(trials) * max_bytes / size), 1)]
