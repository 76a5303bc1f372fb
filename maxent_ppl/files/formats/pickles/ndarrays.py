"""Rebuild NumPy, SciPy and JAX arrays from the arguments and state that a pickle gives them."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..budget import Budget
from .records import Global, Pickled, UnsupportedError, expect, sizes

NARROW_FLOATS = (
    *("bfloat16", "float8_e4m3fn", "float8_e4m3fnuz"),
    *("float8_e5m2", "float8_e5m2fnuz", "float8_e8m0fnu"),
)
_TYPE_CODE = re.compile(r"[biufcSUVO]\d{1,8}")
_MAX_RECORD_BYTES = 2**30


def narrow_float(name: str) -> np.dtype:
    import ml_dtypes

    return np.dtype(getattr(ml_dtypes, name))


def numeric(value: Pickled, kinds: str = "biufc") -> np.ndarray:
    if expect(value, np.ndarray).dtype.kind not in kinds:
        raise ValueError("an array is of the wrong type")
    return value


def dense(
    budget: Budget, indices: Sequence[np.ndarray], values: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Build the dense form of a sparse array. Values with the same index are added."""
    budget.allocate(math.prod(shape) * values.itemsize + values.nbytes)
    array = np.zeros(shape, values.dtype)
    if values.shape[1:] != shape[len(indices) :] or any(
        index.shape != values.shape[:1] or (index < 0).any() for index in indices
    ):
        raise ValueError("a sparse array's indices do not fit its values")
    if len(indices):
        np.add.at(array, tuple(indices), values)
    else:
        array += values.sum(0, values.dtype)
    return array


def uncompressed(budget: Budget, pointers: np.ndarray, count: int) -> np.ndarray:
    """Return each value's row, given the positions at which the rows start."""
    budget.allocate(8 * (pointers.size + count))
    if pointers[0] != 0 or pointers[-1] != count or (pointers[1:] < pointers[:-1]).any():
        raise ValueError("a sparse array's rows do not fit its values")
    return np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))


def _dtype(
    budget: Budget, code: Pickled, _align: Pickled, _copy: Pickled, state: Pickled
) -> np.dtype:
    if isinstance(code, Global):
        if (name := code.name.rpartition(".")[2]) not in NARROW_FLOATS:
            raise UnsupportedError(f"an array of type {name}")
        return narrow_float(name)
    if not _TYPE_CODE.fullmatch(expect(code, str)):
        raise UnsupportedError(f"an array of type {code[:20]}")
    _version, order, block, names, fields, size = expect(state, list)[:6]
    if block is not None:
        element, shape = _field_type(block[0]), sizes(block[1])
        _require_within(0, math.prod(shape) * element.itemsize, size)
        return np.dtype((element, shape))
    if names is None:
        byte_order: Pickled = expect(order, str)
        return np.dtype("O" if code[0] == "O" else code).newbyteorder(byte_order)
    budget.repeat(len(expect(names, list)))
    entries = [expect(fields, dict)[expect(name, str)] for name in names]
    formats, offsets = [_field_type(entry[0]) for entry in entries], [entry[1] for entry in entries]
    for field, offset in zip(formats, offsets, strict=True):
        _require_within(offset, field.itemsize, size)
    return np.dtype(
        {"names": names, "formats": formats, "offsets": offsets, "itemsize": expect(size, int)}
    )


def _require_within(offset: Pickled, length: int, size: Pickled) -> None:
    """Check that a field lies inside its record. NumPy's own check can overflow."""
    if not 0 <= expect(offset, int) <= offset + length <= expect(size, int) <= _MAX_RECORD_BYTES:
        raise ValueError("a field lies outside its record")


def _field_type(dtype: Pickled) -> np.dtype:
    if expect(dtype, np.dtype).hasobject or dtype.base.names is not None:
        raise UnsupportedError("records that hold objects or other records")
    return dtype


def _from_buffer(
    budget: Budget,
    data: Pickled,
    dtype: Pickled,
    shape: Pickled,
    order: Pickled,
    axes: Pickled = None,
) -> np.ndarray:
    if isinstance(data, str):  # from Python 2
        data = data.encode("latin-1")
    if not isinstance(data, bytearray):
        expect(data, bytes)
    dtype, shape = expect(dtype, np.dtype), sizes(shape)
    if len(data) != math.prod(shape) * dtype.itemsize:
        raise ValueError("an array's data do not fit its shape")
    budget.allocate(len(data))
    if not dtype.itemsize:
        return np.broadcast_to(np.str_(""), shape)
    # frombuffer refuses a type that holds objects, whose bytes would be taken for addresses.
    array = np.frombuffer(bytearray(data), dtype)
    if dtype.name in NARROW_FLOATS:
        array = array.astype(np.float32)
    array = array.reshape(shape, order="F" if expect(order, str) == "F" else "C")
    return array if axes is None else array.transpose(sizes(axes))


def _array(
    budget: Budget, _kind: Pickled, _shape: Pickled, _code: Pickled, state: Pickled
) -> Pickled:
    if isinstance(state, dict) or len(expect(state, list)) not in (4, 5):
        raise UnsupportedError("an array of a class with a format of its own")
    shape, dtype, fortran, data = state[-4:]
    if not expect(dtype, np.dtype).hasobject:
        return _from_buffer(budget, data, dtype, shape, "F" if expect(fortran, int) else "C")
    if not expect(data, list):
        return []
    budget.allocate(64 * len(data) * len(sizes(shape)))
    return np.fromiter(data, object, len(data)).reshape(shape).tolist()


def _scalar(budget: Budget, dtype: Pickled, data: Pickled) -> Pickled:
    return _from_buffer(budget, data, dtype, [], "C")[()]


def _masked(
    budget: Budget, _kind: Pickled, _base: Pickled, _shape: Pickled, _code: Pickled, state: Pickled
) -> Pickled:
    _version, shape, dtype, fortran, data, mask, _fill = expect(state, list)
    if expect(dtype, np.dtype).kind not in "biufc":
        raise UnsupportedError("a masked array that holds no numbers")
    order = "F" if expect(fortran, int) else "C"
    return np.ma.array(
        _from_buffer(budget, data, dtype, shape, order),
        mask=_from_buffer(budget, mask, np.dtype(bool), shape, order),
    )


def _jax_array(
    budget: Budget, _maker: Pickled, _args: Pickled, state: Pickled, _type: Pickled
) -> Pickled:
    return _array(budget, None, None, None, state)


def _sparse(layout: str, budget: Budget, state: Pickled) -> np.ndarray:
    values, shape = numeric(expect(state, dict)["data"]), sizes(state["_shape"])
    if layout == "coo":
        indices = state["coords"] if "coords" in state else [state["row"], state["col"]]
        return dense(budget, [numeric(i, "i") for i in expect(indices, list)[:64]], values, shape)
    major = uncompressed(budget, numeric(state["indptr"], "i"), len(values))
    indices = [major, numeric(state["indices"], "i")][-len(shape) :]
    return dense(budget, indices if layout == "csr" else indices[::-1], values, shape)


BUILDERS: dict[str, Callable[..., Pickled]] = {
    "numpy.dtype": _dtype,
    "numpy._core.multiarray._reconstruct": _array,
    "numpy._core.multiarray.scalar": _scalar,
    "numpy._core.numeric._frombuffer": _from_buffer,
    "numpy.ma.core._mareconstruct": _masked,
    "jax._src.array._reconstruct_array": _jax_array,
    **{
        f"scipy.sparse.{private}{layout}.{layout}_{kind}": partial(_sparse, layout)
        for layout in ("coo", "csr", "csc")
        for kind in ("array", "matrix")
        for private in ("", "_")
    },
}
