"""Find trials with identical inputs, so that no input is both fitted and held out."""

from hashlib import blake2b

import numpy as np
from jaxtyping import Int

from .trials import Trials


def distinct_inputs(trials: Trials) -> Int[np.ndarray, " trials"]:
    """Number the distinct inputs in order of first appearance, and return each trial's number.

    Two inputs are the same if they have the same length and are equal in float32, the precision in
    which networks see them.

    >>> distinct_inputs(Trials([[2.0], [1.0], [2.0], [3.0]]))
    array([0, 1, 0, 2])
    """
    numbers: dict[bytes, int] = {}
    found = [numbers.setdefault(digest, len(numbers)) for digest in input_digests(trials)]
    return np.array(found, np.int64)


def input_digests(trials: Trials) -> list[bytes]:
    """Return a hash of each trial's input, which is equal for inputs that are the same."""
    lengths = [None] * len(trials) if trials.lengths is None else trials.lengths
    with np.errstate(over="ignore"):
        return [
            blake2b((inputs[:length].astype(np.float32) + 0).tobytes()).digest()  # -0 + 0 is 0
            for inputs, length in zip(trials.inputs, lengths, strict=True)
        ]


def count_distinct(trials: Trials) -> int:
    """Count the distinct inputs among the trials."""
    return int(distinct_inputs(trials).max()) + 1
