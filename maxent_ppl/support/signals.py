"""The signals that ask a process to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


@contextmanager
def stops_handled_by(handler: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    """Let `handler` receive SIGINT, SIGTERM and SIGHUP within the block.

    A signal that is being ignored, as under ``nohup``, stays ignored. Outside the main thread this
    does nothing, because only that thread can set handlers.
    """
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for stop in _STOP_SIGNALS:
                if (previous := signal.getsignal(stop)) not in (signal.SIG_IGN, None):
                    stack.callback(signal.signal, stop, previous)
                    signal.signal(stop, handler)
        yield


@contextmanager
def stops_postponed() -> Iterator[list[int]]:
    """Delay stop signals until the block ends. Yields the list of those that have arrived."""
    arrived: list[int] = []
    try:
        with stops_handled_by(lambda stop, _: arrived.append(stop)):
            yield arrived
    finally:
        for stop in arrived:
            signal.raise_signal(stop)
