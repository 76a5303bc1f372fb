"""Rebuild PyTorch's tensors as NumPy arrays, from the arguments that a pickle gives them."""

import math
from collections.abc import Callable

import numpy as np

from ..budget import Budget
from .checkpoints import Storage, storage_from_bytes
from .ndarrays import dense, numeric, uncompressed
from .records import Global, Pickled, UnsupportedError, expect, sizes


def _view(numbers: np.ndarray, offset: Pickled, shape: Pickled, strides: Pickled) -> np.ndarray:
    (offset,), shape, strides = sizes([offset]), sizes(shape), sizes(strides)
    if 0 in shape:
        return np.empty(shape, numbers.dtype)
    last = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    if last >= len(numbers):
        raise ValueError("a tensor reaches past the end of its data")
    steps = [stride * numbers.itemsize * (n > 1) for n, stride in zip(shape, strides, strict=True)]
    return np.ndarray(shape, numbers.dtype, numbers[offset:], strides=steps)


def _tensor(
    budget: Budget,
    storage: Pickled,
    offset: Pickled,
    shape: Pickled,
    strides: Pickled,
    _requires_grad: Pickled = None,
    _hooks: Pickled = None,
    flags: Pickled = None,
    *,
    kind: str | None = None,
) -> np.ndarray:
    array = _view(expect(storage, Storage).numbers(kind), offset, shape, strides)
    # PyTorch applies these two operations lazily, and only stores a flag for each.
    for flag, operation in (("conj", np.conjugate), ("neg", np.negative)):
        if flags is not None and expect(flags, dict).get(flag):
            budget.allocate(array.nbytes)
            array = np.asarray(operation(array))
    return array


def _tensor_of_type(budget: Budget, *args: Pickled) -> np.ndarray:
    kind = expect(args[6], Global).name.removeprefix("torch.")
    return _tensor(budget, *args[:6], *args[7:], kind=kind)


def _quantized(
    budget: Budget,
    storage: Pickled,
    offset: Pickled,
    shape: Pickled,
    strides: Pickled,
    scheme: Pickled,
    *_: Pickled,
) -> np.ndarray:
    levels = _tensor(budget, storage, offset, shape, strides)
    if len(expect(scheme, list)) == 3:
        scale, zero = np.array(expect(scheme[1], float)), np.array(expect(scheme[2], int))
    else:
        _name, scale, zero, axis = scheme
        along = [1] * levels.ndim
        along[expect(axis, int)] = levels.shape[axis]
        scale, zero = _per_channel(scale).reshape(along), _per_channel(zero).reshape(along)
    budget.allocate(8 * (levels.size + scale.size))
    return np.asarray((levels - zero.astype(float)) * scale.astype(np.float32), np.float32)


def _per_channel(values: Pickled) -> np.ndarray:
    if isinstance(values, list) and all(isinstance(value, int | float) for value in values):
        return np.array(values, float)
    return numeric(values)


def _sparse(budget: Budget, layout: Pickled, parts: Pickled) -> np.ndarray:
    layout = expect(layout, str).removeprefix("torch.sparse_")
    if layout == "coo":
        indices, values, shape = expect(parts, list)[:3]
        shape = sizes(shape)
        budget.allocate(numeric(indices, "i").nbytes)
        return dense(budget, list(indices[: len(shape)]), numeric(values), shape)
    if layout not in ("csr", "csc", "bsr", "bsc"):
        raise UnsupportedError("a sparse tensor of an unknown layout")
    pointers, indices, values, shape = expect(parts, list)
    pointers, indices = numeric(pointers, "i"), numeric(indices, "i")
    values, shape = numeric(values), sizes(shape)
    batches = pointers.shape[:-1]
    budget.repeat(math.prod(size or 1 for size in batches))
    budget.allocate(math.prod(shape) * values.itemsize)
    array = np.zeros(shape, values.dtype)
    for batch in np.ndindex(batches):
        blocks = values[batch] if layout[0] == "b" else values[batch][:, None, None]
        array[batch] = _from_blocks(
            budget, layout, pointers[batch], indices[batch], blocks, shape[len(batches) :]
        )
    return array


def _from_blocks(
    budget: Budget,
    layout: str,
    pointers: np.ndarray,
    indices: np.ndarray,
    blocks: np.ndarray,
    shape: tuple[int, ...],
) -> np.ndarray:
    places = [uncompressed(budget, pointers, len(blocks)), indices]
    grid = (shape[0] // blocks.shape[1], shape[1] // blocks.shape[2], *blocks.shape[1:])
    tiles = dense(budget, places if layout[-1] == "r" else places[::-1], blocks, grid)
    return tiles.swapaxes(1, 2).reshape(shape)


def _first(budget: Budget, value: Pickled, *_: Pickled) -> Pickled:
    return value


def _subclass(
    budget: Budget, maker: Pickled, _kind: Pickled, args: Pickled, _state: Pickled
) -> np.ndarray:
    name = expect(maker, Global).name
    if name not in _TENSORS:
        raise UnsupportedError(f"a tensor made by {name}")
    return _TENSORS[name](budget, *expect(args, list)[:8])


_TENSORS: dict[str, Callable[..., Pickled]] = {
    "torch._utils._rebuild_tensor": _tensor,
    "torch._utils._rebuild_tensor_v2": _tensor,
    "torch._utils._rebuild_tensor_v3": _tensor_of_type,
    "torch._utils._rebuild_qtensor": _quantized,
    "torch._utils._rebuild_sparse_tensor": _sparse,
    "torch._utils._rebuild_parameter": _first,
    "torch._utils._rebuild_parameter_with_state": _first,
    "torch._utils._rebuild_device_tensor_from_cpu_tensor": _first,
    "torch._utils._rebuild_device_tensor_from_numpy": _first,
    "torch._utils._rebuild_xla_tensor": _first,
}
BUILDERS: dict[str, Callable[..., Pickled]] = {
    **_TENSORS,
    "torch._tensor._rebuild_from_type": _subclass,
    "torch._tensor._rebuild_from_type_v2": _subclass,
    "torch.nn.parameter.Parameter": _first,
    "torch.serialization._get_layout": _first,
    "torch.Size": _first,
    "torch.jit._pickle.restore_type_tag": _first,
    "torch.storage._load_from_bytes": storage_from_bytes,
}
