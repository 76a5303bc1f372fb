"""Live PyTorch objects. They exist only once the user has imported torch, so we never do."""

import sys
from typing import Any

import numpy as np


def is_instance(value: Any, module: str, name: str) -> bool:
    """Whether the value is of a library's class, without importing that library."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_tensor(value: Any) -> bool:
    return is_instance(value, "torch", "Tensor")


def to_numpy(tensor: Any) -> np.ndarray:
    """The values of a tensor on any device. They may share its memory."""
    tensor = tensor.detach().cpu()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    # NumPy lacks the narrow types, such as bfloat16. Widening them is exact.
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    elif tensor.is_complex() and tensor.element_size() < 8:
        tensor = tensor.cfloat()
    return tensor.numpy(force=True)


def without_tensors(values: Any) -> Any:
    """The same values with arrays in place of tensors, in nested lists too."""
    if "torch" in sys.modules and isinstance(values, list | tuple):
        return [item if isinstance(item, float) else without_tensors(item) for item in values]
    return to_numpy(values) if is_tensor(values) else values
