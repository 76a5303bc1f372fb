"""Handles PyTorch objects without importing PyTorch. If any exist, the user has imported it."""

import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from .types import FrameworkArray, Unchecked

_GLOBAL_GENERATORS = threading.RLock()


def is_instance(value: object, module: str, name: str) -> bool:
    """Whether the value is of a library's class, without importing that library."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_tensor(value: object) -> bool:
    return is_instance(value, "torch", "Tensor")


def to_numpy(tensor: FrameworkArray) -> np.ndarray:
    """Convert a tensor on any device to a NumPy array, which may share its memory."""
    tensor = tensor.detach().cpu()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    # NumPy lacks the narrow types, such as bfloat16. Widening them is exact.
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    elif tensor.is_complex() and tensor.element_size() < 8:
        tensor = tensor.cfloat()
    return tensor.numpy(force=True)


def without_tensors(values: Unchecked) -> Unchecked:
    """Replace tensors by NumPy arrays, also inside nested lists and tuples."""
    if "torch" in sys.modules and isinstance(values, list | tuple):
        return [item if isinstance(item, float) else without_tensors(item) for item in values]
    return to_numpy(values) if is_tensor(values) else values


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and PyTorch, and put them back afterwards.

    Users' models and environments draw from these generators. A lock admits one thread at a time.
    """
    with _GLOBAL_GENERATORS:
        restorers: list[Callable[[], object]] = [
            partial(random.setstate, random.getstate()),
            partial(np.random.set_state, np.random.get_state()),  # noqa: NPY002
        ]
        try:
            random.seed(seed)
            np.random.seed(seed % 2**32)  # noqa: NPY002
            if torch := sys.modules.get("torch"):
                restorers.append(partial(torch.set_rng_state, torch.get_rng_state()))
                torch.default_generator.manual_seed(seed)
            yield
        finally:
            for restore in restorers:
                restore()
