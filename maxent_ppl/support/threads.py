"""Runs work in Python threads on all cores, and limits the threads of BLAS and PyTorch."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from . import limits
from .signals import stops_postponed

Item = TypeVar("Item")
Returned = TypeVar("Returned")
Arguments = ParamSpec("Arguments")

_JAX_CONTEXTS = (  # what ``with jax.<name>(value)`` sets for one thread only
    *("default_matmul_precision", "default_device", "default_prng_impl", "enable_x64"),
    *("threefry_partitionable", "numpy_dtype_promotion", "numpy_rank_promotion"),
    *("debug_nans", "debug_infs"),
)

# One list for each enclosing call of `on_cores`, with the errors that its items have raised.
_failures: ContextVar[tuple[list[BaseException], ...]] = ContextVar("failures", default=())
_lock = threading.Lock()
_limiters: list[ExitStack] = []  # one for each active caller of `one_blas_thread`
_controller = cache(ThreadpoolController)
_openmp = cache(lambda: ThreadpoolController().select(user_api="openmp"))  # once PyTorch is loaded


def on_cores(
    work: Callable[[Item], Returned], items: Sequence[Item], most: int | None = None
) -> list[Returned]:
    """Apply `work` to the items in parallel threads, and return the results in the items' order.

    It uses at most `most` threads, counting the calling thread, and at most one per core.

    After an error or Ctrl-C, no further item is begun, either here or in calls within `work`.

    >>> on_cores(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    failures: list[BaseException] = []
    enclosing_failures = *_failures.get(), failures
    results: dict[int, Returned] = {}
    queue = enumerate(items)

    def work_through_queue() -> None:
        _failures.set(enclosing_failures)
        try:
            for index, item in queue:
                if any(enclosing_failures):
                    raise CancelledError
                results[index] = work(item)
        except BaseException as failure:
            failures.append(failure)

    if (threads := min(limits.cores(), len(items), len(items) if most is None else most)) < 2:
        copy_context().run(work_through_queue)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            try:
                shared = with_jax_settings(work_through_queue)
                with stops_postponed():  # an interrupt here could leave a thread untracked
                    futures = [pool.submit(copy_context().run, shared) for _ in range(threads - 1)]
                copy_context().run(work_through_queue)
                for future in futures:
                    future.result()
            except BaseException as interruption:  # it came while this thread was waiting
                failures.append(interruption)
    if failures:
        raise next((f for f in failures if isinstance(f, KeyboardInterrupt)), failures[0])
    return [results[index] for index in range(len(items))]


def with_jax_settings(work: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Wrap `work` so that any thread runs it under the calling thread's current JAX settings."""
    contexts = (getattr(sys.modules.get("jax"), name, None) for name in _JAX_CONTEXTS)
    settings = [(context, context.value) for context in contexts if context is not None]

    def in_settings(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with ExitStack() as stack:
            for context, value in settings:
                if context.value != value:
                    stack.enter_context(context(value))
            return work(*arguments, **options)

    return in_settings


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block.

    On a busy machine, BLAS threads wait for each other, which slows small products many times over.
    The setting belongs to the whole process, so the last caller to leave restores it.
    """
    with _lock:
        limiter = ExitStack()
        if not _limiters:
            limiter.enter_context(_controller().limit(limits=1, user_api="blas"))
        _limiters.append(limiter)
    try:
        yield
    finally:
        with _lock:
            _limiters.pop().close()


def one_torch_thread() -> AbstractContextManager[object]:
    """Limit PyTorch to one thread, for operations that the calling thread runs in the block.

    It sets the limit through OpenMP, because ``torch.set_num_threads`` would affect other threads.
    """
    if (torch := sys.modules.get("torch")) is None:
        return nullcontext()
    torch.get_num_threads()  # its first call in a thread would overwrite the limit
    return _openmp().limit(limits=1)
