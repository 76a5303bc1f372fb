"""A small language for selecting arrays from a file.

For example ``wi[0:2]``, ``I1,I2``, ``D1..D8``, ``si*wi``, ``4*w``, ``b+c``, ``J.T``
and ``(w@m)/sigmoid(t)``.
"""

import difflib
import re
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from maxent_ppl.support import checks, limits
from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError

from ..formats.text import number

_MAX_LISTED = 60  # arrays in one message
_PEAK_COPIES = 3  # copies in float64 that exist while a network is built
_END = r"(?:\.T)?\s*(?:[\[,*+@/)]|$)"  # what may follow a name
_NUMBER = re.compile(rf"-?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?={_END})")
_RANGE = re.compile(r"([^\[\],*+]*?)(\d{1,6})\.\.\1(\d{1,6})\s*(?=,|$)")
_FUNCTIONS = {name: ACTIVATIONS[name].function for name in ("relu", "sigmoid", "softplus", "tanh")}
_FUNCTIONS |= {"": np.asarray, "abs": np.abs, "exp": np.exp, "diag": lambda x: np.diag(x.ravel())}
_CALL = re.compile(rf"({'|'.join(_FUNCTIONS)})\(")
_MAX_NESTING = 20  # parentheses
_INDEX = re.compile(r"[+-]?\d{1,18}")


class Part(NamedTuple):
    """One of the comma-separated pieces of a selection, with the text that the user wrote."""

    label: str
    values: Floats


def select(
    arrays: Mapping[str, np.ndarray], selection: str, option: str, *, gaps: bool = False
) -> list[Part]:
    """Return the finite arrays that `selection` picks. Messages call the selection `option`.

    With `gaps`, the arrays may contain NaN.

    >>> select({"W": np.eye(2), "s": np.array(3)}, "w[:, 0] * s", "--m")
    [Part(label='w[:, 0] * s', values=array([3., 0.]))]
    """
    if not isinstance(selection, str):
        raise InputError(
            f"{option} must be a string that names an array in the file, such as 'wi[0:2]', not "
            f"{type(selection).__name__}."
        )
    return _Parser(arrays, selection, option, gaps=gaps).parts()


def names_in(arrays: Mapping[str, np.ndarray], selection: str) -> set[str]:
    """Return the names of the arrays that a valid selection uses."""
    parser = _Parser(arrays, selection, "", gaps=True)
    parser.parts()
    return parser.used


def scaled(selection: str, factor: float) -> str:
    """Return the same selection, multiplied by a number.

    >>> scaled("W[:, 0], a+(b+c)", -1)
    '-1*W[:, 0],-1*a+-1*(b+c)'
    """
    terms, depth = [""], 0
    for character in selection:
        depth += (character in "[(") - (character in "])")
        terms[-1] += character
        if character in ",+" and not depth and not re.search(r"(^|\W)[\d.]+[eE]\+$", terms[-1]):
            terms.append("")
    return "".join(f"{factor:.9g}*{term.strip()}" for term in terms)


def names_like(arrays: Mapping[str, np.ndarray], name: str) -> list[str]:
    """List the array with exactly this name, or else those that differ only in letter case."""
    return [name] if name in arrays else [key for key in arrays if key.lower() == name.lower()]


def listing(arrays: Mapping[str, np.ndarray]) -> str:
    """Describe the arrays, with one line for each name and shape."""
    shown = {name if name.isprintable() else repr(name): arrays[name] for name in arrays}
    width = min(max(map(len, shown)), 40)
    lines = [
        f"  {name:<{width}}  {array.shape}{'  text' if array.dtype.kind in 'US' else ''}"
        for name, array in shown.items()
    ]
    if len(lines) > _MAX_LISTED:
        lines[_MAX_LISTED:] = [
            f"  and {len(lines) - _MAX_LISTED:,} more, which read_arrays returns"
        ]
    return "\n".join(lines)


class _Parser:
    """A recursive-descent parser. Names are matched against the file's, so may hold any symbol."""

    def __init__(
        self, arrays: Mapping[str, np.ndarray], selection: str, option: str, *, gaps: bool
    ) -> None:
        self.arrays, self.selection, self.option = arrays, selection, option
        self.rest, self.gaps = selection.strip(), gaps
        self.used: set[str] = set()
        self.depth = 0

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.option} {self.selection!r}: {problem}")

    def advance(self, length: int) -> None:
        self.rest = self.rest[length:].lstrip()

    def accept(self, symbol: str) -> bool:
        if found := self.rest.startswith(symbol):
            self.advance(len(symbol))
        return found

    def parts(self) -> list[Part]:
        parts = self.numbered() or [self.sum()]
        while self.accept(","):
            parts += self.numbered() or [self.sum()]
        if self.rest:
            self.fail(f"{self.rest!r} is not understood. Write it like W[:, 0:2], I1,I2 or w*s.")
        return parts

    def numbered(self) -> list[Part]:
        found = _RANGE.match(self.rest)
        if found is None or self.next_name():
            return []
        stem, first, last = found.groups()
        if int(last) < int(first):
            self.fail("the range runs backwards. Start with the lower number.")
        self.advance(found.end())
        names = (f"{stem}{i:0{len(first)}}" for i in range(int(first), int(last) + 1))
        return [Part(name, self.finite(self.lookup(name), name)) for name in names]

    def sum(self) -> Part:
        start = self.rest
        with np.errstate(all="ignore"):  # an overflow is reported below
            values = self.product()
            while self.accept("+"):
                term = self.product()
                if term.squeeze().shape == values.squeeze().shape:
                    term = term.reshape(values.shape)
                elif term.ndim and values.ndim:
                    self.fail(f"shapes {values.shape} and {term.shape} differ: add equal ones.")
                values = values + term
        label = start[: len(start) - len(self.rest)].strip()
        return Part(label, self.finite(values, label))

    def product(self) -> Floats:
        values = self.factor()
        while sign := next((sign for sign in "*/@" if self.accept(sign)), ""):
            other = np.asarray(1 / self.factor() if sign == "/" else self.factor())
            if sign == "@":
                values = self.matrix_product(values, other)
            else:
                values = self.times(*sorted([values, other], key=lambda a: (a.size, a.ndim)))
        return np.asarray(values)

    def matrix_product(self, left: Floats, right: Floats) -> Floats:
        if not {left.ndim, right.ndim} <= {1, 2} or left.shape[-1] != len(right):
            self.fail(f"@ cannot multiply shapes {left.shape} and {right.shape}. Try .T on one.")
        self.require_room(left[..., :1].size * right[:1].size)
        return np.asarray(left @ right)

    def require_room(self, size: int) -> None:
        what = f"{self.option} {self.selection!r}"
        limits.require_memory(_PEAK_COPIES * 8 * size, what, "Pick a smaller array or slice.")

    def enclosed(self, function: str) -> Floats:
        """Parse up to the closing parenthesis, and apply the function to the result."""
        self.depth += 1
        if self.depth > _MAX_NESTING:
            self.fail("it has too many parentheses. Compute the array, and save that.")
        values = self.sum().values
        if not self.accept(")"):
            self.fail("a ( is not closed. Write it like (w@m)*mask.")
        self.depth -= 1
        self.require_room(values.size ** (2 if function == "diag" else 1))
        return np.asarray(_FUNCTIONS[function](values))

    def times(self, small: Floats, large: Floats) -> Floats:
        """Multiply by a number, elementwise, or by a vector along the one axis of its length."""
        if small.size == 1:
            return large * small.item()
        if small.size == large.size and small.squeeze().shape == large.squeeze().shape:
            return large * small.reshape(large.shape)
        axes = [axis for axis, length in enumerate(large.shape) if length == small.size]
        if len(axes) > 1 and small.ndim == large.ndim:  # a row or a column says which
            axes = [axis for axis in axes if small.shape[axis] > 1]
        if len(axes) != 1 or small.squeeze().ndim != 1:
            self.fail(
                "* multiplies by one number, by an array of the same shape, or by a vector that "
                f"fits just one axis, but the shapes are {large.shape} and {small.shape}. Scale "
                "each piece by its own, as in W[0]*s[0],W[1]*s[1]."
            )
        return large * small.reshape([-1 if axis in axes else 1 for axis in range(large.ndim)])

    def factor(self) -> Floats:
        start, name = self.rest, self.next_name()
        if not name and (literal := _NUMBER.match(self.rest)):
            self.advance(literal.end())
            return np.array(float(literal[0]))
        if not name and (call := _CALL.match(self.rest)):
            self.advance(call.end())
            name, values = f"{call[0]}…)", self.enclosed(call[1])
        else:
            name = name or re.split(r"[\[,*+@)]", self.rest)[0].strip().removesuffix(".T")
            values = self.lookup(name)
            self.advance(len(name))
        values = values.T if self.accept(".T") else values
        while self.accept("["):
            inside, closed, _ = self.rest.partition("]")
            if not closed:
                self.fail("a [ is not closed. Write it like W[:, 0:2].")
            values = np.asarray(values[self.index(inside, name, values.shape)])
            self.advance(len(inside) + 1)
            values = values.T if self.accept(".T") else values
        return self.finite(values, start[: len(start) - len(self.rest)].strip())

    def next_name(self) -> str:
        """Return the longest of the file's names that comes next, as the user wrote it."""
        written = (
            self.rest[: len(name)]
            for name in self.arrays
            if self.rest[: len(name)].lower() == name.lower()
            and re.match(_END, self.rest[len(name) :])
        )
        return max(written, key=len, default="")

    def lookup(self, name: str) -> np.ndarray:
        matches = names_like(self.arrays, name)
        if len(matches) > 1:
            self.fail(f"{name!r} could be {' or '.join(map(repr, matches))}. Match the case.")
        if not matches:
            close = [key for key in self.arrays if name and key.endswith((f".{name}", f"/{name}"))]
            close = close or difflib.get_close_matches(name, self.arrays, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            problem = f"there is no array named {name!r}." if name else "a name is missing."
            self.fail(f"{problem}{hint} The file holds:\n{listing(self.arrays)}")
        self.used.add(matches[0])
        return self.arrays[matches[0]]

    def index(self, inside: str, name: str, shape: tuple[int, ...]) -> tuple[int | slice, ...]:
        items = inside.split(",")
        if len(items) > len(shape):
            self.fail(f"{name!r} has shape {shape}, too few axes for [{inside}].")
        where = f"{name!r}, of shape {shape}"
        return tuple(self.along(*pair, where) for pair in zip(items, shape, strict=False))

    def along(self, item: str, length: int, where: str) -> int | slice:
        fields = [field.strip() for field in item.split(":")]
        if (
            len(fields) > 3
            or fields == [""]
            or not all(map(_INDEX.fullmatch, filter(None, fields)))
        ):
            self.fail(f"{item.strip()!r} is not an index. Write one like 2, 0:2 or :.")
        bounds = [int(field) if field else None for field in fields]
        highest = length - 1 if len(bounds) == 1 else length
        # NumPy would clip a slice without a word, and hand back fewer inputs than were asked for.
        if any(bound is not None and not -length <= bound <= highest for bound in bounds[:2]):
            self.fail(f"{item.strip()} is out of range for {where}. Indices count from 0.")
        if len(bounds) == 1:
            return int(fields[0])
        if bounds[2:] == [0] or not range(length)[slice(*bounds)]:
            self.fail(f"{item.strip()} picks nothing from {where}. A slice leaves out its end.")
        return slice(*bounds)

    def finite(self, values: np.ndarray, label: str) -> Floats:
        if values.dtype.kind == "U":
            for row, cell in enumerate(values.flat):
                if number(cell) is None:
                    self.fail(
                        f"{label!r} holds text, not numbers: {str(cell)[:40]!r} at index {row}. "
                        "Repair it, or pick another array."
                    )
        name = f"Array {label!r} ({self.option})"
        limits.require_memory(
            _PEAK_COPIES * 8 * values.size, name, "Pick a smaller array or slice."
        )
        if self.gaps and values.dtype.kind == "f":
            unscored = np.isnan(values)
            return np.where(unscored, np.nan, checks.finite(np.where(unscored, 0, values), name))
        return checks.finite(values, name)
