"""Seed a task generator, so that it gives the same trials again."""

import copy
import random
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import TypeAlias

import numpy as np

from maxent_ppl.support import seeds
from maxent_ppl.support.tensors import is_instance, seeded_globals
from maxent_ppl.support.types import Unchecked

from . import environments
from .environments import Environment, TrialSource

_Generator: TypeAlias = np.random.RandomState | np.random.Generator | random.Random


@contextmanager
def seeded_source(source: TrialSource, seed: "seeds.Seed | None") -> Iterator[TrialSource]:
    """Yield the source, or a copy of it, with all its random generators seeded inside the block."""
    if seed is None:
        yield source
        return
    rng = seeds.generator(seed, "drawn trials")
    number = int(rng.integers(2**31))
    with seeded_globals(number), ExitStack() as restore:
        if environments.is_environment(source) or environments.is_dataset(source):
            # Blocks and schedules carry state from trial to trial. Using a copy preserves the
            # user's.
            with suppress(TypeError, RuntimeError, copy.Error):
                source = copy.deepcopy(source)
            _seed_neurogym(source, number, rng, restore)
        elif is_instance(source, "torch.utils.data", "DataLoader"):
            holders = source, source.sampler, getattr(source.batch_sampler, "sampler", None)
            for generator in filter(None, (getattr(x, "generator", None) for x in holders)):
                restore.callback(generator.set_state, generator.get_state())
                generator.manual_seed(number)
        yield source


def _seed_neurogym(
    source: TrialSource, number: int, rng: np.random.Generator, restore: ExitStack
) -> None:
    """Seed every generator of a NeuroGym source.

    NeuroGym's own `seed` is not enough: it gives all the tasks of a schedule the same stream, and
    it misses some generators.
    """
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
        # The cache holds trials from before the seeding, and no public method drops them.
        source._cache()


def _generators_in(value: Unchecked, seen: set[int]) -> Iterator[_Generator]:
    """Yield the random generators that can be reached from a value.

    Closures are searched too, because a lambda in a deep copy still uses the original's generator.
    """
    if id(value) in seen or isinstance(value, type | ModuleType | np.ndarray | str | int | float):
        return
    seen.add(id(value))
    parts: list[Unchecked] = []
    if isinstance(value, _Generator):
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


def _reseed(generator: _Generator, seed: int, restore: ExitStack) -> None:
    """Reseed a generator in place, since closures may hold it, and arrange to restore its state."""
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


def _restart(layer: Environment) -> None:
    """Redraw the random state that NeuroGym's constructors drew before they could be seeded."""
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
