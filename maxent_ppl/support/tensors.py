"""Live PyTorch objects. They exist only once the user has imported torch, so we never do."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_GLOBAL_GENERATORS = threading.RLock()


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


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and PyTorch, and put them back afterwards.

    Users' code draws from these. One thread at a time may hold them.
    """
    with _GLOBAL_GENERATORS:
        saved: list[Any] = [
            (random.setstate, random.getstate()),
            (np.random.set_state, np.random.get_state()),  # noqa: NPY002
        ]
        try:
            random.seed(seed)
            np.random.seed(seed % 2**32)  # noqa: NPY002
            if torch := sys.modules.get("torch"):
                saved.append((torch.set_rng_state, torch.get_rng_state()))
                torch.default_generator.manual_seed(seed)
            yield
        finally:
            for restore, state in saved:
                restore(state)
