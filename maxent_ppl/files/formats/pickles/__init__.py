"""Read pickles and PyTorch files as data. Nothing that a file names is imported or called.

- `records` follows a pickle's instructions, but only records each call that they ask for.
- `objects` turns those records into dictionaries, lists and arrays.
- `ndarrays` and `tensors` rebuild the arrays of NumPy and of PyTorch, with this package's own code.
- `checkpoints` finds the parts of a PyTorch file.
"""

import io
import re
from pathlib import Path

from ..budget import Budget
from ..flatten import Nested
from . import checkpoints
from .objects import Interpreter
from .records import parse

_MAGIC = checkpoints.LEGACY_MAGIC
# Protocols 0 and 1 have no signature. They open with a container or a name, and then memoise it.
_START = re.compile(
    rb"\x80[\x02-\x05]"
    rb"|\(*(\([dl]p[01]\n|[}\]]q[\0\1])"
    rb"|(\(.*)?c[\w.]+\n[\w.]+\n(p\d+\n[(c]|q[\0-\x1f])",
    re.DOTALL,
)


def is_pickle(head: bytes) -> bool:
    return bool(_START.match(head))


def is_legacy_pytorch(head: bytes) -> bool:
    binary = head.startswith(b"\x80") and _MAGIC.to_bytes(10, "little") in head[:32]
    return binary or head.startswith(b"L%dL\n." % _MAGIC)


def read_pytorch(path: Path) -> Nested:
    budget = Budget(path)
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    if is_zip:
        root, storages = checkpoints.read_zip(path, budget)
    else:
        root, storages = checkpoints.read_legacy(path.read_bytes(), budget)
    return Interpreter(budget, storages).value(root)


def read_pickle(path: Path) -> Nested:
    return unpickle(path.read_bytes(), Budget(path))


def unpickle(data: bytes, budget: Budget) -> Nested:
    """Return what a pickle holds, or a list if several were written one after another."""
    stream, end = io.BytesIO(data), len(data.rstrip())
    roots = [parse(stream, budget).root]
    while stream.tell() < end:
        roots.append(parse(stream, budget).root)
    return Interpreter(budget, {}).value(roots if len(roots) > 1 else roots[0])
