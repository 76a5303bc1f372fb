"""Running chains side by side, on this machine's cores or on Dask, so that they can stop at will.

Every walk is kept under a fingerprint of its course. A run that is started again asks for the same
walks in the same order, and finds them finished or partly so.
"""

import io
import json
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import jax
import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from maxent_ppl.files.storage.atomic import write_files
from maxent_ppl.jobs.job import digest
from maxent_ppl.support import limits

from ..kernels import Measured, State
from ..mcmc import Course, Dials, Stage, Walk, advance
from ..potential import Potential

_SLICE_SECONDS = 0.5
_DASK_SLICE_SECONDS = 5.0
_SAVE_SECONDS = 3.0
_REMEMBERED = 8

# The walks of the last few runs that were interrupted or ran out of time.
_unfinished: dict[str, dict[str, Walk]] = {}


def fingerprint(content: Any) -> str:
    """Of a pytree of arrays, numbers and strings."""
    described = []
    for path, leaf in jax.tree.leaves_with_path(content):
        array = np.asarray(sorted(leaf) if isinstance(leaf, set | frozenset) else leaf)
        described.append([jax.tree_util.keystr(path), array.shape, digest(array.tobytes())])
    return digest(described)


@dataclass
class Runner:
    """Runs the walks of one ensemble.

    Attributes:
        name: The fingerprint of the network, the trials and the options.
        folder: Where walks are kept as they go, if anywhere.
        seconds: The budget of time, from `started`.
        cut_short: Whether any walk has been stopped by the budget.
        planned, done: Transitions.
    """

    potential: Potential
    held: NDArray[Any]
    name: str
    folder: Path | None
    client: Any
    seconds: float
    started: float
    bar: tqdm
    cut_short: bool = False
    planned: int = 0
    done: int = 0
    _walks: dict[str, Walk] = field(default_factory=dict)

    @contextmanager
    def resuming(self) -> Iterator[None]:
        self._walks = _unfinished.pop(self.name, {})
        for name in list(_unfinished)[:-_REMEMBERED]:
            del _unfinished[name]
        _unfinished[self.name] = self._walks
        yield
        if not self.cut_short:
            _unfinished.pop(self.name, None)

    def plan(self, transitions: int) -> None:
        self.planned += transitions
        self.bar.total += transitions

    def run(
        self, doing: str, courses: Sequence[Course], share: float = 1.0, least: int = 0
    ) -> list[Walk]:
        """Finish the walks, unless this `share` of the budget is gone and they have `least` stages.

        They take turns on the cores, so that all are equally far along when they are stopped.
        """
        self.bar.set_description(doing)
        deadline, stop = self.started + share * self.seconds, threading.Event()
        with ExitStack() as stack:
            go_on = self._mover(stack)
            pool = ThreadPoolExecutor(len(courses))
            try:
                follow = partial(self._follow, go_on, deadline, least, stop)
                walks = list(pool.map(follow, courses))
            finally:
                stop.set()
                pool.shutdown()  # each saves its walk
        self.done += sum(walk.done for walk in walks)
        return walks

    def _mover(self, stack: ExitStack) -> Callable[[Course, Walk], Walk]:
        if self.client is None:
            cores = stack.enter_context(ThreadPoolExecutor(limits.cores()))
            local = partial(advance, jax.device_put(self.potential), self.held)
            return lambda *which: cores.submit(local, *which, _SLICE_SECONDS).result()
        remote = partial(advance, self.potential, self.held, seconds=_DASK_SLICE_SECONDS)
        # Dask would take tuples for tasks, and a partial hides them.
        return lambda *which: self.client.submit(partial(remote, *which), pure=False).result()

    def _follow(
        self,
        go_on: Callable[[Course, Walk], Walk],
        deadline: float,
        least: int,
        stop: threading.Event,
        course: Course,
    ) -> Walk:
        name = f"{course.stream}-{fingerprint([self.name, course])}"
        path = self.folder / f"{name}.npz" if self.folder else None
        walk = self._walks.get(name) or _read(path) or Walk(None, course.dials)
        self.bar.total -= walk.done  # so that the estimate counts only new work
        saved, due = walk.done, time.monotonic() + _SAVE_SECONDS
        try:
            while len(walk.stages) < course.stages and not stop.is_set():
                if time.monotonic() > deadline and len(walk.stages) >= least:
                    self.cut_short = True
                    break
                before, walk = walk.done, go_on(course, walk)
                self._walks[name] = walk
                self.bar.update(walk.done - before)
                if path and (now := time.monotonic()) > due:
                    saved = _write(path, walk)
                    due = now + max(_SAVE_SECONDS, 20 * (time.monotonic() - now))
        finally:
            if path and walk.done > saved:
                _write(path, walk)
        return walk


def _write(path: Path, walk: Walk) -> int:
    """As plain arrays, so that reading them back runs no code."""
    parts: dict[str, Any] = {"state": walk.state, "dials": walk.dials, "sums": walk.sums}
    if walk.stages:
        stages = jax.tree.map(lambda *values: np.stack(values), *walk.stages)
        parts |= {"stage_dials": stages.dials, "measured": stages.measured}
        parts["stage"] = (stages.loss,) if stages.z is None else (stages.loss, stages.z)
    arrays: dict[str, Any] = {
        f"{name}.{index}": values
        for name, part in parts.items()
        for index, values in enumerate(part or ())
    }
    sizes = {name: len(part or ()) for name, part in parts.items()}
    np.savez(file := io.BytesIO(), done=walk.done, sizes=json.dumps(sizes), **arrays)
    write_files({path: file.getbuffer()})
    return walk.done


def _read(path: Path | None) -> Walk | None:
    """None if there is no such file, or a damaged one: the walk is then made again."""
    if path is None:
        return None
    try:
        with path.open("rb") as opened, np.load(opened) as file:
            done, sizes = int(file["done"]), json.loads(str(file["sizes"]))
            parts = {n: [file[f"{n}.{i}"][()] for i in range(size)] for n, size in sizes.items()}
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        return None
    losses, *positions = parts.get("stage", [()])
    stages = tuple(
        Stage(
            Dials(*(values[index] for values in parts["stage_dials"])),
            Measured(*(values[index] for values in parts["measured"])),
            float(loss),
            positions[0][index] if positions else None,
        )
        for index, loss in enumerate(losses)
    )
    sums = Measured(*parts["sums"]) if parts["sums"] else None
    return Walk(State(*parts["state"]), Dials(*parts["dials"]), done, sums, stages)
