"""What results share: immutability, settings, a verdict, and how they are shown and saved."""

import inspect
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from .formatting import cell
from .types import JsonValue, Unchecked

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SHOWN_ROWS, _SHOWN_COLUMNS = 16, 14


class Summary(NamedTuple):
    """What a notebook shows of a result. Its text is escaped, so it cannot hold HTML."""

    title: str
    sentences: Sequence[str] = ()
    facts: Mapping[str, object] = {}
    table: "pd.DataFrame | None" = None
    caption: str = ""


class Displayed:
    """Shows a result's `_summary` in a notebook. It sets no colour, and so suits any theme."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        title, sentences, facts, table, caption = self._summary()
        parts = [_element("p", _element("strong", escape(title)))]
        parts += [_element("p", escape(sentence), "max-width: 50em") for sentence in sentences]
        if facts:
            rows = [(name.replace("_", " "), value) for name, value in facts.items()]
            parts.append(_table([_row(row, "td", "left") for row in rows]))
        if table is not None:
            parts += _frame(table, caption)
        # Without the class, MathJax would typeset whatever stands between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Assessed(Displayed):
    """A result that says whether it can be trusted.

    A subclass sets `_title`, and provides three sequences of sentences, as fields or properties:
    `sentences`, `problems` and `notes`. It inherits `ok`, its printed form, its display in a
    notebook and a page for `report`.
    """

    _title: ClassVar[str]

    if TYPE_CHECKING:  # at run time, a dataclass would take these for the defaults of its fields

        @property
        def sentences(self) -> Sequence[str]:
            """What was found, in plain words."""

        @property
        def problems(self) -> Sequence[str]:
            """The reasons not to trust the result, each with its remedy."""

        @property
        def notes(self) -> Sequence[str]:
            """What to know before quoting the result. Notes do not affect `ok`."""

    @property
    def ok(self) -> bool:
        """Whether the result passed all of its checks, so that `problems` is empty."""
        return not self.problems

    def _main_table(self) -> "tuple[pd.DataFrame | None, str]":
        """The table that a notebook shows below the sentences, and its caption."""
        return None, ""

    def _summary(self) -> Summary:
        title = f"{self._title}: {'ok' if self.ok else 'not ok'}"
        found = "\n".join(self.sentences).splitlines()
        sentences = list(dict.fromkeys([*self.problems, *found, *self.notes]))
        return Summary(title, sentences, {}, *self._main_table())

    def __str__(self) -> str:
        problems = [f"Not ok: {problem}" for problem in self.problems]
        return "\n".join([*self.sentences, *problems, *(f"Note: {note}" for note in self.notes)])

    def __repr__(self) -> str:
        return str(self)


class Result(Displayed):
    """An immutable result that holds arrays. Two are equal if they would be saved alike.

    A subclass provides ``to_datatree`` and the class method ``from_datatree``. `save` can write it
    once `files.storage.kinds` lists it.
    """

    def to_datatree(self) -> "xr.DataTree":
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return self is other or same_contents(self, other)

    def __setstate__(self, state: dict[str, object]) -> None:
        relock(self, state)


def _frame(table: "pd.DataFrame", caption: str) -> list[str]:
    if len(table) > _SHOWN_ROWS or table.shape[1] > _SHOWN_COLUMNS:
        caption += " The start of {:,} rows and {:,} columns.".format(*table.shape)
    shown = table.iloc[:_SHOWN_ROWS, :_SHOWN_COLUMNS]
    shown = shown.reset_index(drop=not any(shown.index.names))
    rows = [_row(row, "td", "right") for row in shown.itertuples(index=False)]
    return [_element("p", escape(caption)), _table([_row(shown.columns, "th", "right"), *rows])]


def _table(rows: list[str]) -> str:
    style = "border-collapse: collapse; margin: 0.5em 0; table-layout: auto; color: inherit"
    return _element("div", _element("table", "".join(rows), style), "overflow-x: auto")


def _row(values: Iterable[object], tag: str, side: str) -> str:
    style = f"text-align: {side}; padding: 0.2em 0.7em; border-bottom: 1px solid #8886"
    return _element("tr", "".join(_element(tag, escape(cell(value)), style) for value in values))


def _element(tag: str, html: str, style: str = "") -> str:
    return f'<{tag} style="{style}">{html}</{tag}>' if style else f"<{tag}>{html}</{tag}>"


def arrays_table(**arrays: np.ndarray | None) -> "pd.DataFrame":
    """For a `Summary`: the size and scale of each array that is not None."""
    import pandas as pd

    rows = []
    for name, array in arrays.items():
        if array is not None and (x := array[~np.isnan(array)]).size:  # NaN marks unscored targets
            shape = " × ".join(map(str, array.shape))
            rows.append((name.replace("_", " "), shape, x.mean(), x.std(), x.min(), x.max()))
    return pd.DataFrame(rows, columns=["array", "shape", "mean", "sd", "smallest", "largest"])


class Settings(Mapping[str, JsonValue]):
    """A read-only record of how a result was made. Its values are stored as JSON."""

    def __init__(self, values: Mapping[str, object] | None = None) -> None:
        self.json = json.dumps(dict(values or {}), default=_plain)

    @classmethod
    def of(cls, stored: "xr.DataTree | xr.Dataset") -> Self:
        """The settings kept in the ``settings`` attribute of a tree or a dataset."""
        return cls(json.loads(stored.attrs.get("settings", "{}")))

    def __getitem__(self, name: str) -> JsonValue:
        return json.loads(self.json)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(json.loads(self.json))

    def __len__(self) -> int:
        return len(json.loads(self.json))

    def __repr__(self) -> str:
        return repr(json.loads(self.json))


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)


def offers(value: object, name: str) -> bool:
    """Like `hasattr`, but it computes no property, and a table's columns do not count."""
    return inspect.getattr_static(value, name, None) is not None and not isinstance(value, type)


def assign(frozen: object, **fields: object) -> None:
    """Set the fields of a frozen dataclass while it is being built."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def relock(frozen: object, state: dict[str, object]) -> None:
    """A `__setstate__` that keeps arrays read-only, which pickling and copying would undo."""
    for value in state.values():
        if isinstance(value, np.ndarray):
            value.setflags(write=False)
    assign(frozen, **state)


def same_contents(left: Result, right: Unchecked) -> bool:
    """Equality for results that hold arrays: they would be saved alike."""
    return type(left) is type(right) and left.to_datatree().identical(right.to_datatree())


def tree_of(
    variables: Mapping[str, object],
    attrs: Mapping[str, object] | None = None,
    children: "Mapping[str, xr.DataTree] | None" = None,
) -> "xr.DataTree":
    """A tree with these variables at its root. Attributes that are None are left out."""
    import xarray as xr

    kept = {name: value for name, value in (attrs or {}).items() if value is not None}
    return xr.DataTree(xr.Dataset(variables, attrs=kept), children=children)
