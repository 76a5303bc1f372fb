"""Work on all cores in threads of our own, with BLAS and PyTorch kept to one meanwhile."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from . import limits
from .signals import stops_postponed

Item = TypeVar("Item")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

_JAX_CONTEXTS = (  # what ``with jax.<name>(value)`` sets for one thread only
    *("default_matmul_precision", "default_device", "default_prng_impl", "enable_x64"),
    *("threefry_partitionable", "numpy_dtype_promotion", "numpy_rank_promotion"),
    *("debug_nans", "debug_infs"),
)

# For each call of `on_cores` that this code runs under, the errors that have ended it.
_failures: ContextVar[tuple[list[BaseException], ...]] = ContextVar("failures", default=())
_lock = threading.Lock()
_limiters: list[Any] = []
_controller = cache(ThreadpoolController)
_openmp = cache(lambda: ThreadpoolController().select(user_api="openmp"))  # once PyTorch is loaded


def on_cores(
    work: Callable[[Item], Result], items: Sequence[Item], most: int | None = None
) -> list[Result]:
    """`work` on each item, in order, on at most `most` threads, of which this is one.

    After an error or Ctrl-C, no further item is begun, either here or in calls within `work`.

    >>> on_cores(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    failures: list[BaseException] = []
    watched = *_failures.get(), failures
    results: list[Any] = [None] * len(items)
    queue = enumerate(items)

    def drain() -> None:
        _failures.set(watched)
        try:
            for index, item in queue:
                if any(watched):
                    raise CancelledError
                results[index] = work(item)
        except BaseException as failure:
            failures.append(failure)

    if (threads := min(limits.cores(), len(items), len(items) if most is None else most)) < 2:
        copy_context().run(drain)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            try:
                shared = with_jax_settings(drain)
                with stops_postponed():  # or the pool would not know of a thread that it started
                    helpers = [pool.submit(copy_context().run, shared) for _ in range(threads - 1)]
                copy_context().run(drain)
                for helper in helpers:
                    helper.result()
            except BaseException as interruption:  # while this thread only waits
                failures.append(interruption)
    if failures:
        raise next((f for f in failures if isinstance(f, KeyboardInterrupt)), failures[0])
    return results


def with_jax_settings(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`work`, to be called in any thread under the JAX settings that this thread has now."""
    contexts = (getattr(sys.modules.get("jax"), name, None) for name in _JAX_CONTEXTS)
    settings = [(context, context.value) for context in contexts if context is not None]

    def in_settings(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with ExitStack() as stack:
            for context, value in settings:
                if context.value != value:
                    stack.enter_context(context(value))
            return work(*arguments, **options)

    return in_settings


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On a busy machine, BLAS threads that wait for each other slow small work many times over.

    The setting belongs to the whole process, so the last caller to leave restores it.
    """
    with _lock:
        _limiters.append(None if _limiters else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limiter := _limiters.pop():
                limiter.restore_original_limits()


def one_torch_thread() -> AbstractContextManager[Any]:
    """Unlike ``torch.set_num_threads``, OpenMP's setting reaches no thread but this one."""
    if (torch := sys.modules.get("torch")) is None:
        return nullcontext()
    torch.get_num_threads()  # its first call in a thread would overwrite the limit
    return _openmp().limit(limits=1)
