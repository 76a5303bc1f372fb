"""What every result shares: immutability, settings, and a form as an `xarray.DataTree`."""

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


class Storable(Protocol):
    """A result that `save` can write. `storage.netcdf.KINDS` lists the classes."""

    def to_datatree(self) -> "xr.DataTree": ...

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self: ...


class Settings(Mapping[str, Any]):
    """A read-only record of how a result was made. It holds what JSON can hold."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        self.json = json.dumps(dict(values or {}), default=_plain)

    @classmethod
    def of(cls, stored: "xr.DataTree | xr.Dataset") -> Self:
        """The settings kept in the ``settings`` attribute of a tree or a dataset."""
        return cls(json.loads(stored.attrs.get("settings", "{}")))

    def __getitem__(self, name: str) -> Any:
        return json.loads(self.json)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(json.loads(self.json))

    def __len__(self) -> int:
        return len(json.loads(self.json))

    def __repr__(self) -> str:
        return repr(json.loads(self.json))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)


def assign(frozen: object, **fields: Any) -> None:
    """Set the fields of a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def relock(frozen: object, state: dict[str, Any]) -> None:
    """A `__setstate__` that keeps arrays read-only, which pickling and copying would undo."""
    for value in state.values():
        if isinstance(value, np.ndarray):
            value.setflags(write=False)
    assign(frozen, **state)


def same_contents(left: Storable, right: Any) -> bool:
    """Equality for results that hold arrays: they would be saved alike."""
    return type(left) is type(right) and left.to_datatree().identical(right.to_datatree())


def tree_of(
    variables: Mapping[str, Any],
    attrs: Mapping[str, Any] | None = None,
    children: "Mapping[str, xr.DataTree] | None" = None,
) -> "xr.DataTree":
    """A tree with these variables at its root. Attributes that are None are left out."""
    import xarray as xr

    kept = {name: value for name, value in (attrs or {}).items() if value is not None}
    return xr.DataTree(xr.Dataset(variables, attrs=kept), children=children)
