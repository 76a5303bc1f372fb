"""Trials that show the same input, which must not be split between fitted and held-out ones."""

from hashlib import blake2b

import numpy as np

from .choices import Integers
from .trials import Trials


def distinct_inputs(trials: Trials) -> Integers:
    """For each trial, the number of its input, counted from 0 in order of first appearance.

    Inputs are the same if they have one length and are equal in float32, as networks see them.

    >>> distinct_inputs(Trials([[2.0], [1.0], [2.0], [3.0]]))
    array([0, 1, 0, 2])
    """
    lengths = [None] * len(trials) if trials.lengths is None else trials.lengths
    numbers: dict[bytes, int] = {}
    found = []
    with np.errstate(over="ignore"):
        for inputs, length in zip(trials.inputs, lengths, strict=True):
            values = inputs[:length].astype(np.float32) + 0  # adding 0 turns -0 into 0
            found.append(numbers.setdefault(blake2b(values.tobytes()).digest(), len(numbers)))
    return np.array(found, np.int64)


def count_distinct(trials: Trials) -> int:
    return int(distinct_inputs(trials).max()) + 1
