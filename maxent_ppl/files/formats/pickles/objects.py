"""Turn a parsed pickle into plain values. An object becomes a dictionary of its attributes."""

import sys
from collections.abc import Callable, Mapping

import numpy as np

from maxent_ppl.support.errors import InputError

from ..budget import Budget
from ..flatten import REGISTRIES, Attributes, UnreadableEntry, module_attributes
from . import ndarrays, tensors
from .checkpoints import Storage
from .records import Call, External, Global, Pickled, UnsupportedError, expect

_DICTIONARIES = {
    *("builtins.dict", "collections.OrderedDict"),
    *("collections.defaultdict", "collections.Counter"),
}
# The parts of these objects would mislead. For example, pandas stores a table transposed and sorted
# by type.
_UNREADABLE = {
    "pandas.": "a pandas object; save it with to_csv",
    "scipy.sparse.": "a sparse array; convert it with tocsr",
    "torch._utils.": "a tensor without plain values",
    "torch.nn.parameter.Uninitialized": "a tensor without plain values",
}
_WITHOUT_DATA = ("torch.device", "torch._C.", "dill.", "cloudpickle.")
_MAX_KEY_PARTS = 32


def _encode(budget: Budget, text: Pickled, encoding: Pickled) -> bytes:
    if expect(encoding, str) not in ("latin1", "latin-1"):
        raise UnsupportedError("encoded text")
    budget.allocate(len(expect(text, str)))
    return text.encode("latin-1")


def _bytearray(budget: Budget, data: Pickled = b"", encoding: Pickled = None) -> bytearray:
    budget.allocate(len(data))
    return bytearray(expect(data, bytes) if encoding is None else _encode(budget, data, encoding))


_BUILDERS: dict[str, Callable[..., Pickled]] = {
    "_codecs.encode": _encode,
    "builtins.bytes": lambda budget: b"",
    "builtins.bytearray": _bytearray,
    "builtins.complex": lambda budget, a, b: complex(expect(a, float), expect(b, float)),
    **ndarrays.BUILDERS,
    **tensors.BUILDERS,
}


class Interpreter:
    """Converts each record to its value, once. Tuples become lists, and keys become text."""

    def __init__(self, budget: Budget, storages: Mapping[External, Storage]) -> None:
        self._budget = budget
        self._storages = storages
        self._values: dict[int, Pickled] = {}
        self._merged: dict[int, Pickled] = {}

    def value(self, record: Pickled) -> Pickled:
        if isinstance(record, External):
            if record not in self._storages:
                raise self._budget.exceeded("refers to data that were saved elsewhere")
            return self._storages[record]
        if not isinstance(record, Call | list | tuple):
            return record
        if id(record) not in self._values:
            self._values[id(record)] = None  # a circular reference gives None
            with self._budget.nested():
                self._values[id(record)] = (
                    self._result(record)
                    if isinstance(record, Call)
                    else [self.value(item) for item in record]
                )
        return self._values[id(record)]

    def _result(self, call: Call) -> Pickled:
        name, args = self._maker(call)
        if name in _BUILDERS:
            return self._built(
                name, args if call.state is None else [*args, self.value(call.state)]
            )
        if name in _DICTIONARIES:
            return self._dictionary(call, None if name.endswith("defaultdict") else args)
        if name == "collections.deque":
            return self.value(call.items) or (args[0] if args else [])
        for prefix, description in _UNREADABLE.items():
            if name.startswith(prefix):
                return UnreadableEntry(description)
        if name.startswith("numpy.random."):  # a generator is not worth a warning
            return None
        standard = name.partition(".")[0] in sys.stdlib_module_names
        # A lab's own module may have a standard one's name, but then its objects have attributes.
        if name.startswith(_WITHOUT_DATA) or (standard and not isinstance(call.state, Call)):
            return Global(name)
        return self._object(call, name, args)

    def _maker(self, call: Call) -> tuple[str, list[Pickled]]:
        """Return the name of the class or function that is called, and its arguments."""
        maker, args = call.maker, self.value(call.args)
        self._merge(expect(args, list))
        if maker == Global("copyreg._reconstructor"):  # protocols 0 and 1
            maker, _base, content = args
            args = [] if content is None else [content]
        elif maker == Global("copyreg.__newobj__"):
            maker, *args = args
        # cloudpickle and dill store a class itself in place of its name.
        return maker.name if isinstance(maker, Global) else "", args

    def _built(self, name: str, args: list[Pickled]) -> Pickled:
        for argument in args:
            for part in argument[:8] if isinstance(argument, list) else [argument]:
                if isinstance(part, UnreadableEntry):
                    return part
        try:
            return _BUILDERS[name](self._budget, *args)
        except UnsupportedError as error:
            return UnreadableEntry(str(error))

    def _dictionary(self, call: Call, args: list[Pickled] | None) -> dict[str, Pickled]:
        entries: dict[str, Pickled] = {}
        if args and isinstance(args[0], dict):
            entries |= self._merge(args[0])
        elif args:  # from Python 2
            for position, (key, value) in enumerate(self._merge(expect(args[0], list))):
                entries[self._key(key, position)] = value
        for position, (key, value) in enumerate(call.pairs):
            if (name := self._key(key, position)) in entries:
                raise InputError(
                    f"{self._budget.source} has two entries that are both named {name[:80]!r}. "
                    "Rename one."
                )
            entries[name] = self.value(value)
        return entries

    def _key(self, key: Pickled, position: int) -> str:
        """Return a key as it prints, or its position if it is an object."""
        if isinstance(key, str):
            return key
        if isinstance(key, Call) and isinstance(self.value(key), np.generic | bytes):
            key = self.value(key)
        parts = [key]
        for part in parts:  # which grows, as the tuples in it are opened
            if isinstance(part, tuple) and len(parts) + len(part) <= _MAX_KEY_PARTS:
                parts.extend(part)
            elif not _prints_briefly(part):
                return f"#{position}"
        return str(key)

    def _object(self, call: Call, kind: str, args: list[Pickled]) -> Pickled:
        state, attributes = self.value(call.state), Attributes()
        match state:
            case dict():
                attributes |= self._merge(state)
            case [dict() | None as own, dict() as slots]:
                attributes |= self._merge(own or {}) | self._merge(slots)
            case _ if state is not None:
                args = [*args, state]
        for registry in REGISTRIES:
            if isinstance(attributes.get(registry), dict):
                self._merge(attributes[registry])
        attributes = module_attributes(attributes, kind)
        content = self.value(call.items) or (args[0] if len(args) == 1 else args)
        if call.pairs or isinstance(content, dict):  # a dictionary with a class of its own
            given = args[:1] if args and isinstance(args[0], dict) else None
            return Attributes(attributes | self._dictionary(call, given))
        if not (args or call.items):
            return attributes
        if not attributes:
            return content  # a list, a named tuple, or a wrapper around one value
        if call.items:
            return (
                Attributes(attributes | {"items": content}) if _has_array(attributes) else content
            )
        return Attributes({"args": content} | attributes)

    def _merge(self, entries: Pickled) -> Pickled:
        """Record that these entries are being copied. Each repeated copy counts in the budget."""
        if id(entries) in self._merged:
            self._budget.repeat(len(entries))
        self._merged[id(entries)] = entries
        return entries


def _prints_briefly(part: Pickled) -> bool:
    if isinstance(part, str | bytes):
        return len(part) <= 200
    return (
        part is None
        or isinstance(part, float | np.number | np.bool_)
        or (isinstance(part, int) and part.bit_length() <= 128)
    )


def _has_array(attributes: Attributes) -> bool:
    return any(isinstance(value, np.ndarray) for value in attributes.values())
