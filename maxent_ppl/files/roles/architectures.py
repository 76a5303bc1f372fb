"""Networks that are not one layer of plain neurons, told by the names that libraries give them."""

import re
from itertools import pairwise

from ..formats.arrays import Arrays

_GATES = {3: "a GRU", 4: "an LSTM"}
_CELL = re.compile(r"weight_hh|recurrent_kernel|lstm|(?<![a-z])gru", re.IGNORECASE)
_STACKED = re.compile(r"weight_hh_l[1-9]|weight_hh_l0_reverse")
_NUMBERED = re.compile(r"(?:.*[./])?(?:[a-z]*[_.]?\d+|dense)(?:\.weight|\.vars\.0|\.kernel\S*)")
_SUPPORTED = "Only networks with one hidden layer of plain neurons, recurrent or not, can be read."


def unsupported(arrays: Arrays, *, recurrent: bool = False) -> str | None:
    """Why the network in these arrays cannot be read; None if nothing says so.

    Three linear layers are a deep network, unless it is known to be `recurrent`.
    """
    shapes = {name: array.shape for name, array in arrays.items() if "optim" not in name.lower()}
    matrices = {name: shape for name, shape in shapes.items() if len(shape) == 2 and min(shape)}
    for name, shape in matrices.items():
        gates = max(shape) / min(shape)
        if _CELL.search(name) and gates in _GATES and not _feeds_a_cell(name):
            return (
                f"{name!r}, of shape {shape}, belongs to {_GATES[int(gates)]}. Gated cells are not "
                f"supported. {_SUPPORTED}"
            )
    layers = [name for name in matrices if _NUMBERED.fullmatch(name)]
    chained = all(set(matrices[a]) & set(matrices[b]) for a, b in pairwise(layers))
    cells = [name for name in matrices if re.search("weight_hh|recurrent_kernel", name)]
    filters = [name for name, shape in shapes.items() if len(shape) > 2 and "conv" in name.lower()]
    if len(cells) > 1 or any(map(_STACKED.search, cells)):
        found = f"There are several recurrent layers or directions: {', '.join(cells[:4])}."
    elif len(layers) > 2 + recurrent and chained:
        found = f"There are {len(layers) - 1} hidden layers: {', '.join(layers[:4])}."
    elif filters:
        found = f"{filters[0]!r} belongs to a convolution."
    else:
        return None
    return f"{found} Deeper networks are not supported. {_SUPPORTED}"


def _feeds_a_cell(name: str) -> bool:
    """Input weights can have any shape, so they do not tell the number of gates."""
    return bool(re.search(r"weight_ih|\.kernel|vars\.0|fc|linear|dense|out", name))
