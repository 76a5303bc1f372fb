"""The kinds of result that files hold. A file can name these classes and no others."""

from typing import Any

import maxent_ppl

# A class, or its public name, so that loading a network does not import the samplers.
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
}


def class_of(kind: str) -> Any:
    """It has ``to_datatree`` and ``from_datatree``, as a `Result` does."""
    entry = KINDS[kind]
    return getattr(maxent_ppl, entry) if isinstance(entry, str) else entry


def kind_of(result: Any) -> str | None:
    """That of its class, or else of the nearest base class that has one."""
    for cls in type(result).__mro__:
        for kind, entry in KINDS.items():
            if entry in (cls, cls.__name__) and class_of(kind) is cls:
                return kind
    return None
