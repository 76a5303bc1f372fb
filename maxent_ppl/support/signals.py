"""The signals that ask a process to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_STOPS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


@contextmanager
def stops_handled_by(handler: Callable[[int, Any], object]) -> Iterator[None]:
    """A signal that is ignored, as under ``nohup``, stays so. Only the main thread has handlers."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for stop in _STOPS:
                if (previous := signal.getsignal(stop)) not in (signal.SIG_IGN, None):
                    stack.callback(signal.signal, stop, previous)
                    signal.signal(stop, handler)
        yield


@contextmanager
def stops_postponed() -> Iterator[list[int]]:
    """Yield the list of the signals that arrive in the block, and deliver them after it."""
    arrived: list[int] = []
    try:
        with stops_handled_by(lambda stop, _: arrived.append(stop)):
            yield arrived
    finally:
        for stop in arrived:
            signal.raise_signal(stop)
