"""What a run has done so far, kept by name in memory and perhaps in a folder.

A run that is started again asks for the same things in the same order, and finds them finished or
partly so. Files hold plain arrays, so that reading them back runs no code.
"""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from zipfile import BadZipFile

import jax
import numpy as np

from maxent_ppl.files.storage.atomic import write_files
from maxent_ppl.files.storage.netcdf import load, save
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import PyTree
from maxent_ppl.tasks.trials import Trials

from ..samplers.base import AdaptationState
from ..samplers.chain import ChainProgress, Stage

_REMEMBERED_STORES = 34  # a run that started again to hold the rate has two stores of chains
_REMEMBERED_BYTES = 2**30
_ALWAYS_REMEMBERED = 2  # the last run's chains, and its generator's trials
_DAMAGED = OSError, ValueError, KeyError, EOFError, BadZipFile

# What the last few runs had done when they were interrupted or ran out of time.
_unfinished: dict[str, dict[str, PyTree]] = {}

Arrays = Mapping[str, np.ndarray]


@dataclass
class Store:
    """The stored work of one run. A damaged file counts as missing, and is made again."""

    name: str
    folder: Path | None
    finished: bool = False
    _memory: dict[str, PyTree] = field(default_factory=dict)

    @contextmanager
    def resuming(self) -> Iterator["Store"]:
        """Take up what this process did under the same name, and keep it unless `finished`."""
        self._memory = _unfinished.pop(self.name, {})
        sizes = np.cumsum([_bytes_of(memory) for memory in reversed(_unfinished.values())])
        for age, (name, size) in enumerate(zip(list(_unfinished)[::-1], sizes, strict=True)):
            if age >= _REMEMBERED_STORES or (
                age >= _ALWAYS_REMEMBERED and size > _REMEMBERED_BYTES
            ):
                del _unfinished[name]
        _unfinished[self.name] = self._memory
        try:
            yield self
        except InputError:  # the same call would be refused again
            self.finished = True
            raise
        finally:
            if self.finished:
                _unfinished.pop(self.name, None)

    def array(self, name: str) -> np.ndarray | None:
        if name not in self._memory and (arrays := self._read(name)) and "array" in arrays:
            self._memory[name] = arrays["array"]
        return self._memory.get(name)

    def keep_array(self, name: str, array: np.ndarray) -> None:
        self._memory[name] = array
        self._write(name, {"array": array})

    def chain(self, name: str, state_type: type) -> ChainProgress | None:
        if name not in self._memory and (arrays := self._read(name)):
            with suppress(KeyError):
                self._memory[name] = _progress_from(arrays, state_type)
        return self._memory.get(name)

    def keep_chain(self, name: str, progress: ChainProgress, *, on_disk: bool) -> None:
        self._memory[name] = progress
        if on_disk and self.folder:
            self._write(name, _arrays_of(progress))

    def trials(self, name: str, draw: Callable[[], Trials]) -> Trials:
        """A generator need not give the same trials twice, so those of a run are kept too."""
        if (trials := self.kept_trials(name)) is None:
            self.keep_trials(name, trials := draw())
        return trials

    def kept_trials(self, name: str) -> Trials | None:
        if name not in self._memory and self.folder:
            with suppress(InputError, *_DAMAGED):
                self._memory[name] = load(self.folder / f"{name}.nc")
        return self._memory.get(name)

    def keep_trials(self, name: str, trials: Trials) -> None:
        self._memory[name] = trials
        if self.folder:
            save(trials, self.folder / f"{name}.nc")

    def _write(self, name: str, arrays: Arrays) -> None:
        if self.folder:
            np.savez(file := io.BytesIO(), allow_pickle=False, **arrays)
            write_files({self.folder / f"{name}.npz": file.getbuffer()})

    def _read(self, name: str) -> Arrays | None:
        if self.folder is None:
            return None
        try:
            with (self.folder / f"{name}.npz").open("rb") as opened, np.load(opened) as file:
                return {key: file[key] for key in file.files}
        except _DAMAGED:
            return None


def _bytes_of(memory: Mapping[str, PyTree]) -> int:
    parts = (one if isinstance(one, np.ndarray) else vars(one) for one in memory.values())
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(list(parts)))


def _arrays_of(progress: ChainProgress) -> Arrays:
    parts: dict[str, Mapping[str, PyTree]] = {
        "chain": {"position": progress.position, "iterations": progress.iterations},
        "adaptation": progress.adaptation._asdict(),
        "state": {} if progress.state is None else progress.state._asdict(),
        "sums": progress.sums or {},
    }
    if progress.stages:
        stages = jax.tree.map(lambda *values: np.stack(values), *progress.stages)
        parts |= {"stage_adaptation": stages.adaptation._asdict(), "stage_info": stages.info}
        parts["stage"] = {"loss": stages.loss, "position": stages.position}
    return {
        f"{part}.{name}": np.asarray(value)
        for part, values in parts.items()
        for name, value in values.items()
        if value is not None
    }


def _progress_from(arrays: Arrays, state_type: type) -> ChainProgress:
    def part(prefix: str, index: int | tuple[()] = ()) -> dict[str, PyTree]:
        names = (name for name in arrays if name.startswith(f"{prefix}."))
        return {name.partition(".")[2]: arrays[name][index] for name in names}

    stages = tuple(
        Stage(
            AdaptationState(**part("stage_adaptation", index)),
            part("stage_info", index),
            float(loss),
            part("stage", index).get("position"),
        )
        for index, loss in enumerate(arrays.get("stage.loss", ()))
    )
    return ChainProgress(
        position=arrays["chain.position"],
        adaptation=AdaptationState(**part("adaptation")),
        state=state_type(**part("state")) if part("state") else None,
        iterations=int(arrays["chain.iterations"]),
        sums=part("sums") or None,
        stages=stages,
    )
