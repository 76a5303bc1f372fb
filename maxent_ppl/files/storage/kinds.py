"""The kinds of result that a file can hold. A file can name these classes and no others."""

from typing import Any, TypeAlias  # noqa: TID251

import maxent_ppl
from maxent_ppl.support.types import Unchecked

#: Whatever `load` returns. Its class depends on the file, and most of those classes import this
#: module, so they cannot be named here.
Loaded: TypeAlias = Any


# Each entry is a class or its public name. Names let a network load without importing the samplers.
KINDS: dict[str, str | type] = {
    "task": "Task",
    "responses": "Responses",
    "trials": "Trials",
    "layer": "Layer",
    "network": "Network",
    "trained network": "TrainedNetwork",
    "rank-one rnn": "RankOneRNN",
    "rnn": "RNN",
    "stacked network": "StackedNetwork",
    "maxent": "MaxEnt",
    "non-linear maxent": "NonlinearMaxEnt",
    "diagnosis": "Diagnosis",
    "comparison": "Comparison",
    "explanation": "Explanation",
    "ensemble": "Ensemble",
    "pooled ensembles": "Pooled",
}


def class_of(kind: str) -> type[Loaded]:
    """Return the class of this kind, which has ``to_datatree`` and ``from_datatree``."""
    entry = KINDS[kind]
    return getattr(maxent_ppl, entry) if isinstance(entry, str) else entry


def kind_of(result: Unchecked) -> str | None:
    """Return the kind of the result's class, or else of its nearest base class that has one."""
    for cls in type(result).__mro__:
        for kind, entry in KINDS.items():
            if entry in (cls, cls.__name__) and class_of(kind) is cls:
                return kind
    return None
