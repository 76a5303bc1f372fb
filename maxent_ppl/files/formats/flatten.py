"""Flatten nested contents, from a file or from memory, into arrays with dotted names."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.tensors import is_instance, is_tensor, to_numpy
from maxent_ppl.support.types import FrameworkArray, Unchecked

from .budget import Budget

if TYPE_CHECKING:
    import pandas as pd

Arrays: TypeAlias = dict[str, np.ndarray]
#: What a reader finds in a file: arrays, numbers and text, in any nesting of dicts and lists.
Nested: TypeAlias = Unchecked

_MAX_LISTED = 20
_PLAIN_TYPES = (numbers.Number, str, bytes, bytearray, range)
REGISTRIES = ("_parameters", "_buffers", "_modules")
_BOOKKEEPING = {
    *REGISTRIES,
    *("training", "_is_full_backward_hook", "_non_persistent_buffers_set"),
    *("_flat_weights", "_flat_weights_names", "_flat_weight_refs", "_all_weights"),  # of nn.RNN
}


class Module(NamedTuple):
    """A `torch.nn.Module`: its full class name, and the names of its own parameters and buffers."""

    kind: str
    tensors: tuple[str, ...]


class KerasModel(NamedTuple):
    """A Keras model's JSON configuration, the version that wrote it, and its weights' prefix."""

    configuration: str
    version: str
    prefix: str | None  # None if layers are named by their class, as in a .keras file


class Contents(dict[str, np.ndarray]):
    """A source's arrays, with its PyTorch modules by name or its Keras model, if it has any."""

    modules: Mapping[str, Module] = MappingProxyType({})
    keras: KerasModel | None = None


class Attributes(dict[str, Nested]):
    """An object's attributes. Functions, devices and the like are skipped without a warning."""

    module: Module | None = None


@dataclass(frozen=True)
class UnreadableEntry:
    """Stands for an entry that may hold numbers, but cannot be read."""

    description: str


def module_attributes(attributes: Mapping[str, Nested], kind: str) -> Attributes:
    """Return a `torch.nn.Module`'s entries, named as in `state_dict`, and its other attributes."""
    if not hasattr(attributes.get("_parameters"), "items"):
        return Attributes(attributes)
    entries = Attributes()
    for registry in REGISTRIES:
        if registry == "_modules":
            entries.module = Module(kind, tuple(entries))
        if hasattr(attributes.get(registry), "items"):
            entries.update(attributes[registry].items())
    for name, value in attributes.items():
        if name not in _BOOKKEEPING and not (name.startswith("_") and "_hooks" in name):
            entries.setdefault(name, value)
    return entries


def is_module(value: Nested) -> bool:
    return is_instance(value, "torch.nn", "Module")


def is_data_frame(value: Nested) -> bool:
    return is_instance(value, "pandas", "DataFrame")


def flatten(contents: Nested, source: Path | str, root: str = "") -> Contents:
    """Return every array inside `contents`, with a warning about anything that is left out."""
    walk, arrays = _Traversal(Budget(source)), Contents()
    leaves, arrays.modules = list(walk.leaves(root, contents)), walk.modules
    # Sparse, expanded and shared arrays are far larger than their share of a file.
    Budget(source).allocate(sum(_dense_bytes(value) for _, value, _ in leaves))
    left_out = []
    for name, value, quiet in leaves:
        if name in arrays:
            raise InputError(f"{source} has two entries that are both named {name!r}. Rename one.")
        array = _as_array(value)
        if isinstance(array, UnreadableEntry):
            left_out.append(f"{name!r} ({array.description})")
        elif array is not None:
            arrays[name] = array
        elif not quiet:
            left_out.append(f"{name!r} (neither numbers nor text)")
    listed = ", ".join(left_out[:_MAX_LISTED])
    if len(left_out) > _MAX_LISTED:
        listed += ", ..."
    if not arrays:
        cause = f" that can be read, only {listed}" if left_out else ""
        raise InputError(f"{source} holds no arrays{cause}. Check that it is the right one.")
    if left_out:
        warn(f"Left out of {source}: {listed}.")
    return arrays


class _Traversal:
    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.modules: dict[str, Module] = {}
        self._open: set[int] = set()
        # Both keep the objects alive, so that their ids cannot be reused.
        self._visited: dict[int, Nested] = {}
        self._lists: dict[int, tuple[Nested, np.ndarray | None]] = {}

    def leaves(
        self, name: str, value: Nested, quiet: bool = False
    ) -> Iterator[tuple[str, Nested, bool]]:
        """Yield each entry's name and value, and whether it lies inside an object."""
        self._budget.require_short(name)
        if value is None or id(value) in self._open:  # an open container is a circular reference
            return
        if isinstance(value, list | tuple) and (array := self._rectangular(value)) is not None:
            value = array
        if (entries := self._entries(name, value)) is None:
            yield name, value, quiet
            return
        if id(value) in self._visited:
            self._budget.repeat(len(entries))
        self._visited[id(value)] = value
        quiet = quiet or isinstance(value, Attributes) or is_module(value)
        self._open.add(id(value))
        with self._budget.nested():
            for key, item in entries:
                yield from self.leaves(f"{name}.{key}" if name else str(key), item, quiet)
        self._open.remove(id(value))

    def _entries(self, name: str, value: Nested) -> list[tuple[Nested, Nested]] | None:
        """Return a container's keys and values, or None for a leaf."""
        if is_module(value):
            kind = type(value)
            value = module_attributes(vars(value), f"{kind.__module__}.{kind.__qualname__}")
        if isinstance(value, Attributes) and value.module:
            self.modules[name] = value.module
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, list | tuple):
            return list(enumerate(value))
        if isinstance(value, np.ndarray | np.void) and value.dtype.names:
            return [(field, value[field]) for field in value.dtype.names]
        return _columns(value) if is_data_frame(value) else None

    def _rectangular(self, items: list[Nested] | tuple[Nested, ...]) -> np.ndarray | None:
        """Convert a nested list of numbers to an array; None if it is ragged or holds more."""
        if id(items) not in self._lists:
            self._lists[id(items)] = items, None
            with self._budget.nested():
                self._lists[id(items)] = items, self._stacked(items)
        return self._lists[id(items)][1]

    def _stacked(self, items: list[Nested] | tuple[Nested, ...]) -> np.ndarray | None:
        kinds = set(map(type, items))
        if kinds and all(issubclass(kind, numbers.Number) for kind in kinds):
            return np.array(items)
        if not kinds or not all(issubclass(kind, list | tuple) for kind in kinds):
            return None
        rows = [row for item in items if (row := self._rectangular(item)) is not None]
        if len(rows) < len(items) or len({row.shape for row in rows}) > 1:
            return None
        self._budget.allocate(sum(row.nbytes for row in rows))
        return np.array(rows)


def _columns(frame: "pd.DataFrame") -> list[tuple[str, Nested]]:
    """Read a DataFrame like a text table: by column or, if those are unnamed, as one matrix."""
    columns = [
        (".".join(map(str, name)) if isinstance(name, tuple) else str(name), _cells(column))
        for name, column in frame.items()
    ]
    unnamed = list(frame.columns) == list(range(len(columns)))
    if columns and unnamed and all(_is_numeric(cells) for _, cells in columns):
        columns = [("table", np.column_stack([cells for _, cells in columns]))]
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return [(str(name), _cells(frame.index.get_level_values(name))) for name in levels] + columns


def _cells(column: "pd.Series") -> Nested:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    cells = [np.nan if gap else cell for cell, gap in zip(column, column.isna(), strict=True)]
    if any(isinstance(cell, str) for cell in cells):
        return np.array([str(cell) for cell in cells])
    return np.array(cells) if all(np.isscalar(cell) for cell in cells) else cells


def _is_numeric(cells: Nested) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "biufc"


def _as_array(value: Nested) -> np.ndarray | UnreadableEntry | None:
    if isinstance(value, UnreadableEntry):
        return value
    if is_tensor(value):
        if value.is_meta or value.is_nested or _is_lazy(value):
            return UnreadableEntry("a tensor without plain values")
        return to_numpy(value)
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value) and _is_numeric(value):
        return np.where(value.mask, np.nan, value.data)
    if hasattr(type(value), "toarray"):
        return value.toarray()
    # NumPy would walk through anything that has a length, such as a model's data set.
    if not (isinstance(value, _PLAIN_TYPES) or hasattr(type(value), "__array__")):
        return None
    try:
        array = np.asarray(value)
    except TypeError:  # such as a JAX random key
        return None
    if array.dtype.kind == "V" and "float" in array.dtype.name:  # such as JAX's bfloat16
        return array.astype(np.float32)
    return None if array.dtype.kind == "O" else array


def _is_lazy(tensor: FrameworkArray) -> bool:
    return is_instance(tensor, "torch.nn.parameter", "UninitializedTensorMixin")


def _dense_bytes(value: Nested) -> int:
    if isinstance(value, str | bytes | bytearray):
        return 4 * len(value)
    if is_tensor(value):
        return 0 if _is_lazy(value) else value.numel() * value.element_size()
    if isinstance(getattr(value, "dtype", None), np.dtype):
        return prod(value.shape) * value.dtype.itemsize
    return 0
