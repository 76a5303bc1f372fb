"""Making a task generator repeat its trials."""

import copy
import random
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from maxent_ppl.support import seeds
from maxent_ppl.support.tensors import is_instance, seeded_globals

from . import environments

_GENERATORS = (np.random.RandomState, np.random.Generator, random.Random)


@contextmanager
def seeded_source(source: Any, seed: "seeds.Seed | None") -> Iterator[Any]:
    """The source, or a copy of it, with everything that it draws from seeded for this block."""
    if seed is None:
        yield source
        return
    rng = seeds.generator(seed, "drawn trials")
    number = int(rng.integers(2**31))
    with seeded_globals(number), ExitStack() as restore:
        if environments.is_environment(source) or environments.is_dataset(source):
            # Blocks and schedules carry state from trial to trial, which a copy leaves untouched.
            with suppress(TypeError, RuntimeError, copy.Error):
                source = copy.deepcopy(source)
            _seed_neurogym(source, number, rng, restore)
        elif is_instance(source, "torch.utils.data", "DataLoader"):
            holders = source, source.sampler, getattr(source.batch_sampler, "sampler", None)
            for generator in filter(None, (getattr(x, "generator", None) for x in holders)):
                restore.callback(generator.set_state, generator.get_state())
                generator.manual_seed(number)
        yield source


def _seed_neurogym(source: Any, number: int, rng: np.random.Generator, restore: ExitStack) -> None:
    """Its own `seed` gives the tasks of a schedule one stream, and misses some generators."""
    dataset = environments.is_dataset(source)
    envs = source.envs if dataset else [source]
    layers = [layer for env in envs for layer in environments.every_layer(env)]
    tasks = {id(layer): layer for layer in layers if environments.is_task(layer)}.values()
    for index, task in enumerate(tasks):
        if hasattr(task, "seed"):
            task.seed(number + index)
    seen = {id(getattr(task, "rng", None)) for task in tasks}
    for generator in _generators_in(layers, seen):
        _reseed(generator, int(rng.integers(2**31)), restore)
    for layer in layers:
        _restart(layer)
    if dataset:
        source._i_batch = 0
        source._cache()  # it holds trials from before, and has no public way to drop them


def _generators_in(value: Any, seen: set[int]) -> Iterator[Any]:
    """Those that can be reached from a value. A copied lambda still reaches the original's."""
    if id(value) in seen or isinstance(value, type | ModuleType | np.ndarray | str | int | float):
        return
    seen.add(id(value))
    parts: list[Any] = []
    if isinstance(value, _GENERATORS):
        yield value
    elif isinstance(value, Mapping):
        parts = list(value.values())
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, FunctionType):
        with suppress(ValueError):  # a cell may be empty
            parts = [cell.cell_contents for cell in value.__closure__ or ()]
    elif isinstance(value, partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, MethodType) or not hasattr(value, "__dict__"):
        parts = [getattr(value, "__self__", None)]
    else:
        # Gymnasium makes its own generators on first use, so they would shift the others' seeds.
        parts = [part for name, part in sorted(vars(value).items()) if name != "_np_random"]
    for part in parts:
        yield from _generators_in(part, seen)


def _reseed(generator: Any, seed: int, restore: ExitStack) -> None:
    """In place, since closures hold it."""
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        restore.callback(setattr, bits, "state", bits.state)
        bits.state = type(bits)(seed).state
        return
    if isinstance(generator, random.Random):
        restore.callback(generator.setstate, generator.getstate())
    else:
        restore.callback(generator.set_state, generator.get_state())
    generator.seed(seed)


def _restart(layer: Any) -> None:
    """Draw again the state that NeuroGym's own classes drew before they could be seeded."""
    state = vars(layer)
    if "schedule" in state and hasattr(layer.schedule, "reset"):
        layer.schedule.reset()
        if "next_i_env" in state:
            layer.next_i_env = 0
    if is_instance(layer, "neurogym.wrappers.side_bias", "SideBias"):
        layer.curr_block = layer.task.rng.choice(layer.n_block)
        layer._remaining_trials, layer._p_switch = layer._new_block_duration()
    elif is_instance(layer, "neurogym.wrappers.block", "TrialHistoryV2"):
        layer.prev_trial = layer.task.rng.choice(layer.n_ch)
    elif is_instance(layer, "neurogym.envs.native.hierarchicalreasoning", "HierarchicalReasoning"):
        layer.rule = 0
        layer.new_block()
