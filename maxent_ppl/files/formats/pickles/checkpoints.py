"""Read PyTorch's two file layouts. Each has a pickle and, separately, its tensors' bytes."""

import io
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from maxent_ppl.support.types import Unchecked

from ..budget import Budget
from .ndarrays import NARROW_FLOATS, narrow_float
from .records import External, Global, Pickled, UnsupportedError, expect, parse, sizes

LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGE_TYPES = {
    "Double": "float64",
    "Float": "float32",
    "Half": "float16",
    "BFloat16": "bfloat16",
    "Long": "int64",
    "Int": "int32",
    "Short": "int16",
    "Char": "int8",
    "Byte": "uint8",
    "Untyped": "uint8",
    "Bool": "bool",
    "ComplexDouble": "complex128",
    "ComplexFloat": "complex64",
    "QInt32": "int32",
    "QInt8": "int8",
    "QUInt8": "uint8",
    "QUInt4x2": "quint4x2",
    "QUInt2x4": "quint2x4",
}
_NUMPY_TYPES = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)")
_PACKED_BITS = {"quint4x2": 4, "quint2x4": 2}
# Protocol 0 writes an identifier as it prints.
_PRINTED = re.compile(r"\('storage', <class '([\w.]+)'>, '(\w+)', '[^']*', (\d+)(, None)?\)")


@dataclass(eq=False, repr=False)
class Storage:
    """The bytes that one or more tensors view."""

    data: np.ndarray
    kind: str
    budget: Budget
    byte_order: str = "<"
    _decoded: dict[str, np.ndarray] = field(default_factory=dict)

    def numbers(self, kind: str | None = None) -> np.ndarray:
        """Return the elements, with floats of under 32 bits widened exactly to float32."""
        kind = kind or self.kind
        if kind not in self._decoded:
            self._decoded[kind] = self._decode(kind)
        return self._decoded[kind]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.numbers(), dtype, copy=copy)

    def _decode(self, kind: str) -> np.ndarray:
        if kind == "complex32":
            return self.numbers("float16").view(np.complex64)
        if bits := _PACKED_BITS.get(kind):
            self.budget.allocate(self.data.size * 8 // bits)
            shifts = np.arange(0, 8, bits, dtype=np.uint8)
            return (self.data[:, None] >> shifts & (2**bits - 1)).ravel()
        dtype = _dtype(kind)
        numbers = self.data.view(dtype)
        if not np.dtype(f"{self.byte_order}u2").isnative:
            self.budget.allocate(numbers.nbytes)
            numbers = numbers.byteswap()
        if kind == "float16" or kind in NARROW_FLOATS:
            self.budget.allocate(4 * numbers.size)
            return numbers.astype(np.float32)
        return numbers


class _Identifier(NamedTuple):
    kind: str
    key: str
    length: int
    view: Pickled  # before PyTorch 0.4.1, a storage could be part of another

    @property
    def item_size(self) -> int:
        return 1 if self.kind in _PACKED_BITS else _dtype(self.kind).itemsize


def _dtype(kind: str) -> np.dtype:
    if kind in NARROW_FLOATS:
        return narrow_float(kind)
    if not _NUMPY_TYPES.fullmatch(kind):
        raise UnsupportedError(f"a tensor of type {kind}")
    return np.dtype(kind)


def read_zip(path: Path, budget: Budget) -> tuple[Pickled, dict[External, Storage]]:
    """Return the pickle's root, and the storage behind each of its references."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        pickle = min((name for name in names if name.endswith("/data.pkl")), key=len)
        folder = pickle.removesuffix("data.pkl")

        def read(name: str) -> bytes:
            entry: Unchecked = archive.getinfo(folder + name)
            entry.CRC = entry.CRC or None  # torch can be told to write no checksums
            return archive.read(entry)

        big_endian = f"{folder}byteorder" in names and read("byteorder") == b"big"
        root, externals = parse(io.BytesIO(read("data.pkl")), budget)
        identifiers = {external: _identify(external) for external in externals}
        data = {
            key: _writable(read(f"data/{key}"), budget)
            for key in {identifier.key for identifier in identifiers.values()}
        }
    return root, _storages(identifiers, data, budget, ">" if big_endian else "<")


def read_legacy(content: bytes, budget: Budget) -> tuple[Pickled, dict[External, Storage]]:
    """Like `read_zip`, for the old layout: five pickles, then each storage's length and bytes."""
    stream = io.BytesIO(content)
    magic, _version, _system, (root, externals), keys = (parse(stream, budget) for _ in range(5))
    if magic.root != LEGACY_MAGIC:
        raise ValueError("it lacks PyTorch's signature")
    identifiers = {external: _identify(external) for external in externals}
    item_sizes = {identifier.key: identifier.item_size for identifier in identifiers.values()}
    data, position = {}, stream.tell()
    for key in expect(keys.root, list):
        start = position + 8
        length = int.from_bytes(content[position:start], "little")
        position = start + length * item_sizes[expect(key, str)]
        if position > len(content):
            raise EOFError("it ends within a tensor")
        data[key] = _writable(memoryview(content)[start:position], budget)
    return root, _storages(identifiers, data, budget, "<")


def _writable(data: bytes | memoryview, budget: Budget) -> np.ndarray:
    budget.allocate(len(data))
    return np.frombuffer(data, np.uint8).copy()


def _identify(external: External) -> _Identifier:
    identifier = external.identifier
    if isinstance(identifier, str) and (found := _PRINTED.fullmatch(identifier[:200])):
        identifier = ("storage", Global(found[1]), found[2], "", int(found[3]))
    match identifier:
        case ("storage", Global(name), str(key), _device, int(length)):
            view = None
        case ("storage", Global(name), str(key), _device, int(length), view):
            pass
        case _:
            raise ValueError("it refers to something other than a tensor's storage")
    kind = _STORAGE_TYPES[name.rpartition(".")[2].removesuffix("Storage")]
    return _Identifier(kind, key, sizes([length])[0], view)


def _storages(
    identifiers: dict[External, _Identifier],
    data: dict[str, np.ndarray],
    budget: Budget,
    byte_order: str,
) -> dict[External, Storage]:
    shared: dict[tuple[str, str, int, int], Storage] = {}
    storages = {}
    for external, identifier in identifiers.items():
        kind, key, length, view = identifier
        size = identifier.item_size
        if len(data[key]) < length * size:
            raise EOFError("a tensor lacks some of its data")
        start, length = sizes(list(expect(view, tuple)[1:4])) if view else (0, length)
        storage = Storage(
            data[key][start * size : (start + length) * size], kind, budget, byte_order
        )
        storages[external] = shared.setdefault((key, kind, start, length), storage)
    return storages


def storage_from_bytes(budget: Budget, content: Pickled) -> Storage:
    """Read a storage from a plain pickle, where each one is a whole file in the old layout."""
    budget.allocate(len(expect(content, bytes)))
    root, storages = read_legacy(content, budget)
    return storages[expect(root, External)]
