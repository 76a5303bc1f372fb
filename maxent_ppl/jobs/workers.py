"""Worker processes on this machine.

Each worker is a fresh interpreter. It reads pickled jobs from its standard input, and exits when
that pipe closes, so it cannot outlive the driver.

The usual libraries do not suit. `multiprocessing` either forks, which JAX does not survive, or runs
the caller's script again; and one dead worker breaks its whole pool. Loky's workers leak
semaphores, and outlive a driver that is killed or that exits abruptly, as the command does.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import IO

from maxent_ppl.support import limits

from .job import FAILED, Job, Outcome, run_job

_ATTEMPTS = 2  # a worker may die once through no fault of its job
_WORKER_BYTES = 2e8  # an interpreter with JAX, before any work
# When no core is spare, XLA's threads only busy-wait. This flag stops XLA from splitting loops
# among them. Unlike a smaller thread pool, it does not change the order of floating-point sums.
_UNSPLIT_LOOPS = "--xla_disable_hlo_passes=cpu-parallel-task-assigner"
_JAX_SETTINGS = (  # those that change numbers, which a caller may have set in code
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_enable_x64",
    "jax_platform_name",
    "jax_platforms",
    "jax_threefry_partitionable",
)


def run_in_workers(jobs: Sequence[Job], count: int) -> Generator[tuple[Job, Outcome], None, None]:
    """Run jobs in `count` processes.

    Each takes one job at a time, so a crash loses only that job.
    """
    count = min(count, len(jobs))
    limits.require_memory(count * _WORKER_BYTES, f"{count} workers", "Use fewer.")
    environment = _environment(count)
    workers = [_Worker(environment) for _ in range(count)]
    idle = workers.copy()

    def run(job: Job) -> tuple[Job, Outcome]:
        worker = idle.pop()
        try:
            return job, worker.run(job)
        finally:
            idle.append(worker)

    threads = ThreadPoolExecutor(count)
    try:
        for future in as_completed(threads.submit(run, job) for job in jobs):
            yield future.result()
    finally:
        for worker in workers:
            worker.dismiss()
        threads.shutdown(cancel_futures=True)
        for worker in workers:
            worker.reap()


class _Worker:
    """The driver's handle on a process, which is started when needed and replaced when it dies."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._environment, self._lock, self._dismissed = environment, threading.Lock(), False
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, job: Job) -> Outcome:
        try:
            request = pickle.dumps(job)
        except Exception as error:
            return Outcome(FAILED, f"The job cannot be pickled for a worker ({error}).")
        try:
            for _ in range(_ATTEMPTS):
                requests, replies = self._start()
                try:
                    _send(request, requests)
                    reply = pickle.load(replies)
                except (OSError, EOFError, pickle.UnpicklingError):
                    status = self.reap()
                else:
                    return pickle.loads(reply)
        except Exception as error:  # no process can be started, or the reply cannot be read
            return Outcome.failure(error)
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        return Outcome(
            FAILED,
            f"Its worker process died {_ATTEMPTS} times ({cause}). If memory ran out, use fewer "
            "workers or a smaller job.",
        )

    def _start(self) -> tuple[IO[bytes], IO[bytes]]:
        """Start the process unless it is running, and return its standard input and output."""
        with self._lock:
            if self._dismissed:
                raise CancelledError
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self._environment,
                start_new_session=True,  # Ctrl-C is for the driver alone
            )
            assert self._process.stdin is not None
            assert self._process.stdout is not None
            return self._process.stdin, self._process.stdout

    def dismiss(self) -> None:
        """Kill the running job, and refuse any further one. Any thread may call this."""
        with self._lock:
            self._dismissed = True
            if self._process:
                self._process.kill()

    def reap(self) -> int:
        """Release the process, and return its exit status."""
        with self._lock:
            process, self._process = self._process, None
        if process is None:
            return 0
        process.kill()
        with suppress(OSError), process:  # closes the pipes
            pass
        return process.wait()


def _environment(workers: int) -> dict[str, str]:
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(entry) or os.curdir for entry in sys.path),
        "OPENBLAS_NUM_THREADS": "1",
    }
    if limits.cores() < 2 * workers:  # the user's own flags come last, and so prevail
        environment["XLA_FLAGS"] = f"{_UNSPLIT_LOOPS} {os.environ.get('XLA_FLAGS', '')}".strip()
    if jax := sys.modules.get("jax"):
        values = {name: jax.config.values.get(name) for name in _JAX_SETTINGS}
        environment |= {name.upper(): str(v) for name, v in values.items() if v is not None}
    return environment


def _send(message: bytes, pipe: IO[bytes]) -> None:
    """Send a pickled message inside a second pickle, which marks where the message ends.

    The receiver can then find the next message even if it cannot unpickle this one.
    """
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """The main loop of a worker.

    It exits without the interpreter's teardown, which JAX can crash.
    """
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a job prints must stay out of the replies
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(incoming))
        finally:  # the pipe has closed, so the driver has exited or been killed
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            request = requests.get()
            try:
                reply = pickle.dumps(run_job(pickle.loads(request)))
            except Exception as error:
                reply = pickle.dumps(Outcome.failure(error))
            sys.stdout.flush()
            _send(reply, outgoing)
    finally:
        os._exit(1)
