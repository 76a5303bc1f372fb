"""Warn of weights that a source holds, but that the network read from it leaves out."""

import re
from collections.abc import Collection, Iterable
from itertools import takewhile

import numpy as np

from maxent_ppl.support.errors import warn
from maxent_ppl.support.formatting import listing

from ..formats.arrays import Arrays

_BOOKKEEPING = re.compile(
    r"(^|[./_])(optim|optimi[sz]ers?|opt_state|history|scheduler)([./_]|$)"
    r"|(^|[./])(lr|(\w+_)?loss(es)?|epochs?)$|/(adam\w*|momentum|rmsprop(_\d)?|adagrad)(:0)?$"
    r"|exp_avg|momentum_buffer|seed_generator|metrics/",
    re.IGNORECASE,
)
_PARAMETER = re.compile(
    r"(.*[./])?((weight|bias)(_[ih][hr]\w*|_orig|_mask)?|(recurrent_)?kernel(:0)?|bias:0|vars/\d+)"
)
_OFFSET = re.compile(
    r"(.*[./])?(b_?(r|rec|i|in|h|hid|o|out|y)|\w*bias\w*|a?h_?(0|init)|init(ial)?_?(state|hidden))",
    re.IGNORECASE,
)
_SHOWN = 8


def is_bookkeeping(name: str) -> bool:
    """Whether the array belongs to an optimiser, or to the record of training."""
    return bool(_BOOKKEEPING.search(name))


def common_prefix(names: Iterable[str]) -> str:
    """Return the prefix of the model that holds these arrays, such as ``"checkpoint.model."``."""
    models = [re.findall(r"[^./]*[./]", name)[:-1] for name in names]  # less the layers' own names
    shared = takewhile(lambda parts: len(set(parts)) == 1, zip(*models, strict=False))
    return "".join(parts[0] for parts in shared)


def warn_of_leftovers(
    arrays: Arrays, used: Collection[str], sizes: Collection[int], declined: Collection[str] = ()
) -> None:
    """Warn of the arrays that look like weights but were not `used`.

    Args:
        sizes: The lengths of the network's own vectors.
        declined: The roles that the user turned off with an empty string.
    """
    prefix = common_prefix(used)

    def counts(name: str, array: np.ndarray) -> bool:
        if name in used or is_bookkeeping(name) or not name.startswith(prefix):
            return False
        if array.dtype.kind != "f" or not array.any() or f"{name}_orig" in arrays:
            return False
        if name.endswith("_mask") and array.all():
            return False
        if offset := _OFFSET.fullmatch(name):
            role = "biases" if offset[2][0] in "bB" or "bias" in offset[2].lower() else "state"
            if any(given.endswith(role) for given in declined):
                return False
            # Outside a state dict, an h0 may as well be a record of the last trial.
            if offset[2].endswith("0") and not any(map(_PARAMETER.fullmatch, used)):
                return False
        if not (_PARAMETER.fullmatch(name) or (offset and array.size in sizes)):
            return False
        return not any(np.array_equal(array, arrays[other]) for other in used)

    left = [name for name, array in arrays.items() if counts(name, array)]
    left += [
        mask
        for name in used
        for mask in masks_for(arrays, name, named=True)
        if mask not in {*used, *left}
    ]
    if left:
        listed = listing([repr(name) for name in left], _SHOWN)
        warn(
            f"These weights are in the source, but not in the network that was read: {listed}. If "
            "the model uses them, this is another network. Add them to the options, or pass the "
            "model itself to as_network."
        )


def is_mask(name: str, array: np.ndarray) -> bool:
    """Whether it is a matrix of 0 and 1 that is square, or is named like a connectivity mask."""
    if array.ndim != 2 or array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
        return False
    return _is_named_mask(name) or len(array) == len(array.T)


def masks_for(arrays: Arrays, name: str, *, named: bool = False) -> list[str]:
    """List the masks that fit these weights and would change them, the likeliest first."""
    weights = arrays[name]
    if name.endswith("_orig") and (own := name.removesuffix("orig") + "mask") in arrays:
        return [] if arrays[own].all() else [own]
    if weights.ndim != 2 or is_mask(name, weights):
        return []
    side = _side(name)
    return [
        other
        for other, array in arrays.items()
        if array.shape == weights.shape and (_is_named_mask(other) or not named)
        if other.removesuffix("mask") + "orig" not in arrays and is_mask(other, array)
        if not (side and _side(other)) or side == _side(other)
        if not is_diagonal(array) and weights[array == 0].any()
    ]


def is_diagonal(array: np.ndarray) -> bool:
    """Whether it is a diagonal matrix, such as one that holds the signs of Dale's law."""
    return (
        array.ndim == 2
        and min(array.shape) > 2
        and np.count_nonzero(array) == np.count_nonzero(np.diag(array))
    )


def _is_named_mask(name: str) -> bool:
    return bool(re.search("mask|conn|adjacency", name, re.IGNORECASE))


def _side(name: str) -> str:
    found = re.search(r"(?:^|[\W_w])(in|out|rec)", name.lower())
    return found[1] if found else ""
