"""Keeps matrix products in full float32.

By default, a GPU rounds their operands to about three digits (the TF32 format).
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType
from typing import Protocol

_lock = threading.Lock()
# For each active caller, the operations whose precision it changed, with their earlier precision.
_replaced: list[list[tuple["_TorchOperation", str]]] = []


class _TorchOperation(Protocol):
    """PyTorch's settings for one kind of operation, such as ``torch.backends.cuda.matmul``."""

    fp32_precision: str


def full_float32() -> AbstractContextManager[object]:
    """Use full float32 in the JAX code that this thread traces in the block, and its gradient."""
    import jax

    if jax.default_matmul_precision.value in ("highest", "float32"):
        return nullcontext()
    return jax.default_matmul_precision("highest")


@contextmanager
def full_float32_in_torch(torch: ModuleType) -> Iterator[None]:
    """Use full float32 in PyTorch within the block.

    The settings belong to the whole process, so the last caller to leave restores them.
    """
    with _lock:
        reduced = [] if _replaced else list(_reduced_operations(torch))
        _replaced.append(reduced)
        for operation, _ in reduced:
            operation.fp32_precision = "ieee"
    try:
        with torch.autocast("cpu", enabled=False):
            yield
    finally:
        with _lock:
            for operation, precision in _replaced.pop():
                operation.fp32_precision = precision


def _reduced_operations(torch: ModuleType) -> Iterator[tuple[_TorchOperation, str]]:
    backends = [torch.backends.mkldnn]
    if torch.cuda.is_initialized():
        backends += [torch.backends.cuda, torch.backends.cudnn]
    for backend in backends:
        for name in ("matmul", "conv", "rnn"):
            operation = getattr(backend, name, None)
            precision = getattr(operation, "fp32_precision", None)
            if operation is not None and precision in ("tf32", "bf16"):
                yield operation, precision
