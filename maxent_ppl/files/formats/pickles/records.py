"""Follow a pickle's instructions, recording each call that they ask for instead of making it.

`pickle.Unpickler` is unsafe even with `find_class` replaced. It hashes the file's keys, which can
take for ever or overflow the stack, and it allocates a memo of whatever size the file asks for.
"""

import codecs
import io
import pickletools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias, TypeVar

from maxent_ppl.support.types import Unchecked

from ..budget import Budget

T = TypeVar("T")
#: Anything that a pickle can put on its stack: a literal, a list or tuple, or one of the records
#: below. A file is not trusted, so `expect` must check a value's type before it is used.
Pickled: TypeAlias = Unchecked

_OLD_MODULES = {"__builtin__": "builtins", "copy_reg": "copyreg"}
_MAX_NAME = 200  # characters that are kept; every name that we know is shorter
_MAX_AXES = 64


@dataclass(frozen=True, slots=True)
class Global:
    """A class, function or constant that the file names."""

    name: str


@dataclass(eq=False, repr=False, slots=True)
class Call:
    """A call ``maker(*args)`` that was not made, with what the pickle puts into its result."""

    maker: Pickled
    args: tuple[Pickled, ...] = ()
    state: Pickled = None
    items: list[Pickled] = field(default_factory=list)
    pairs: list[tuple[Pickled, Pickled]] = field(default_factory=list)


@dataclass(eq=False, repr=False, slots=True)
class External:
    """A reference to data outside the pickle: in PyTorch's files, to a storage."""

    identifier: Pickled


class Parsed(NamedTuple):
    root: Pickled
    externals: list[External]


class UnsupportedError(Exception):
    """An entry is valid, but of a kind that cannot be read. The message says what it is."""


def expect(value: Pickled, kind: type[T]) -> T:
    """Check a value's type and return it. Nothing from a file reaches a library unchecked."""
    if not isinstance(value, kind):
        raise ValueError(f"a {type(value).__name__} stands in place of a {kind.__name__}")
    return value


def sizes(values: Pickled) -> tuple[int, ...]:
    """Validate a shape, strides or offsets, and return them as a tuple."""
    if len(expect(values, list)) > _MAX_AXES or not all(
        0 <= expect(value, int) < 2**63 for value in values
    ):
        raise ValueError("an array has an impossible size")
    return tuple(values)


def _line(stream: io.BytesIO) -> bytes:
    if not (line := stream.readline()).endswith(b"\n"):
        raise EOFError("it ends too soon")
    return line[:-1]


def _global(module: Pickled, name: Pickled) -> Global:
    home, member = expect(module, str)[:_MAX_NAME], expect(name, str)[:_MAX_NAME]
    home = _OLD_MODULES.get(home, home).replace("numpy.core", "numpy._core")
    return Global(f"{home}.{member}")


def _read_global(stream: io.BytesIO) -> Global:
    return _global(_line(stream).decode(), _line(stream).decode())


def _read_python_2_string(stream: io.BytesIO) -> str:
    return codecs.decode(_line(stream)[1:-1], "unicode_escape")


# pickletools decodes every argument, but takes these three for ASCII.
_READERS: dict[str, Callable[[io.BytesIO], Pickled]] = {
    "GLOBAL": _read_global,
    "INST": _read_global,
    "STRING": _read_python_2_string,
}
_INSTRUCTIONS: dict[bytes, tuple[str, Callable[[io.BytesIO], Pickled] | None]] = {
    op.code.encode("latin-1"): (op.name, _READERS.get(op.name, op.arg.reader) if op.arg else None)
    for op in pickletools.opcodes
}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_LITERALS = {
    *("INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "LONG4", "FLOAT", "BINFLOAT"),
    *("STRING", "BINSTRING", "SHORT_BINSTRING", "BINBYTES", "SHORT_BINBYTES", "BINBYTES8"),
    *("UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "BINUNICODE8", "BYTEARRAY8", "GLOBAL"),
}
_DICT, _SET = Global("builtins.dict"), Global("builtins.set")


def parse(stream: io.BytesIO, budget: Budget) -> Parsed:
    """Read one pickle, and leave the stream just after it."""
    machine = _StackMachine(budget)
    while code := stream.read(1):
        budget.instruction()
        if code not in _INSTRUCTIONS:
            raise ValueError(f"byte {stream.tell():,} is no instruction")
        name, read = _INSTRUCTIONS[code]
        argument = read(stream) if read else None
        if name in _LITERALS:
            machine.stack.append(argument)
        elif name == "STOP":
            if machine.marked or len(machine.stack) != 1:
                raise ValueError("it stops with entries unfinished")
            return Parsed(machine.stack[0], machine.externals)
        else:
            machine.follow(name, argument)
    raise EOFError("it ends too soon")


class _StackMachine:
    """The machine that `pickletools` documents. A dict becomes a `Call`, so no key is hashed."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.stack: list[Pickled] = []
        self.marked: list[list[Pickled]] = []
        self.memo: dict[int, Pickled] = {}
        self.externals: list[External] = []

    def follow(self, name: str, argument: Pickled) -> None:
        match name:
            case "PUT" | "BINPUT" | "LONG_BINPUT":
                self.memo[sizes([argument])[0]] = self.stack[-1]
            case "MEMOIZE":
                self.memo[len(self.memo)] = self.stack[-1]
            case "MARK":
                self.marked.append(self.stack)
                self.stack = []
            case "POP" if self.stack:
                self.stack.pop()
            case "POP" | "POP_MARK":
                self._since_mark()
            case "APPEND" | "APPENDS" | "ADDITEMS":
                items = self._last(1) if name == "APPEND" else self._since_mark()
                target = self.stack[-1]
                (target if isinstance(target, list) else expect(target, Call).items).extend(items)
            case "SETITEM" | "SETITEMS":
                items = self._last(2) if name == "SETITEM" else self._since_mark()
                expect(self.stack[-1], Call).pairs.extend(_in_pairs(items))
            case "BUILD":
                state = self.stack.pop()
                call = expect(self.stack[-1], Call)
                call.state = state
                if call.maker == Global("joblib.numpy_pickle.NumpyArrayWrapper"):
                    raise self.budget.exceeded("is in joblib's format, which cannot be read")
            case "NEXT_BUFFER":
                raise self.budget.exceeded("was pickled with its arrays' data kept elsewhere")
            case "PROTO" | "FRAME" | "READONLY_BUFFER":
                pass
            case _:
                value = self._make(name, argument)  # first, since it may replace the stack
                self.stack.append(value)

    def _make(self, name: str, argument: Pickled) -> Pickled:
        match name:
            case "GET" | "BINGET" | "LONG_BINGET":
                if argument not in self.memo:
                    raise ValueError("it refers to an entry that it lacks")
                return self.memo[argument]
            case "DUP":
                return self.stack[-1]
            case "TUPLE1" | "TUPLE2" | "TUPLE3":
                return tuple(self._last(int(name[-1])))
            case "TUPLE":
                return tuple(self._since_mark())
            case "EMPTY_LIST" | "LIST":
                return self._since_mark() if name == "LIST" else []
            case "EMPTY_DICT" | "DICT":
                return Call(_DICT, pairs=_in_pairs(self._since_mark()) if name == "DICT" else [])
            case "EMPTY_SET" | "FROZENSET":
                return Call(_SET, items=self._since_mark() if name == "FROZENSET" else [])
            case "STACK_GLOBAL":
                return _global(*self._last(2))
            case "EXT1" | "EXT2" | "EXT4":
                return Global(f"extension.{argument}")
            case "REDUCE" | "NEWOBJ":
                maker, args = self._last(2)
                return Call(maker, expect(args, tuple))
            case "NEWOBJ_EX":
                maker, args, keywords = self._last(3)
                return Call(maker, expect(args, tuple), state=keywords)
            case "INST":
                return Call(argument, tuple(self._since_mark()))
            case "OBJ":
                maker, *args = self._since_mark()
                return Call(maker, tuple(args))
            case "PERSID" | "BINPERSID":
                return self._external(argument or self.stack.pop())
        return _CONSTANTS[name]

    def _external(self, identifier: Pickled) -> Pickled:
        match identifier:  # PyTorch's legacy layout gives each module's class with its source code
            case ("module", Global() as kind, _, _):
                return kind
            case str() if identifier.startswith("('module', "):
                return Global("torch.nn.Module")
        self.externals.append(External(identifier))
        return self.externals[-1]

    def _last(self, count: int) -> list[Pickled]:
        return [self.stack.pop() for _ in range(count)][::-1]

    def _since_mark(self) -> list[Pickled]:
        items, self.stack = self.stack, self.marked.pop()
        return items


def _in_pairs(items: list[Pickled]) -> list[tuple[Pickled, Pickled]]:
    return list(zip(items[::2], items[1::2], strict=True))
