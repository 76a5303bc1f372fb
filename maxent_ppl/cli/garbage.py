"""A command's objects mostly live until it ends, so looking for garbage among them is wasted."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_ALLOCATIONS = 500_000  # between collections


@contextmanager
def rare_collections() -> Iterator[None]:
    thresholds = gc.get_threshold()
    gc.set_threshold(_ALLOCATIONS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        atexit.unregister(gc.freeze)
        atexit.register(gc.freeze)  # spares the interpreter a last collection as it shuts down
