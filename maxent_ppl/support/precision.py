"""Products in full float32. By default, a GPU rounds their operands to three digits (TF32)."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType
from typing import Any

_lock = threading.Lock()
_replaced: list[list[tuple[Any, str]]] = []  # for each caller, the settings that it changed


def full_float32() -> AbstractContextManager[Any]:
    """For the JAX code that this thread traces meanwhile, and for that code's gradient."""
    import jax

    if jax.default_matmul_precision.value in ("highest", "float32"):
        return nullcontext()
    return jax.default_matmul_precision("highest")


@contextmanager
def full_float32_in_torch(torch: ModuleType) -> Iterator[None]:
    """The settings belong to the whole process, so the last caller to leave restores them."""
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


def _reduced_operations(torch: ModuleType) -> Iterator[tuple[Any, str]]:
    backends = [torch.backends.mkldnn]
    if torch.cuda.is_initialized():
        backends += [torch.backends.cuda, torch.backends.cudnn]
    for backend in backends:
        for name in ("matmul", "conv", "rnn"):
            operation = getattr(backend, name, None)
            if (precision := getattr(operation, "fp32_precision", None)) in ("tf32", "bf16"):
                yield operation, precision
