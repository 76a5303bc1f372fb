"""Run any NumPyro kernel: one thread per chain, in float64, compiled once.

`numpyro.infer.MCMC` uses several cores only if JAX's device count was set before it started,
which a library must not do. A compiled block of steps releases the GIL, so threads do the same.
"""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from numpyro.infer.mcmc import MCMCKernel

from ..errors import InputError
from ..support import checks, limits, seeds
from ..support.progress import progress_bar

Draws = dict[str, NDArray[Any]]

_BLOCK_SECONDS = 0.25  # between looks at the progress bar and at Ctrl-C
_BLOCK_BYTES = 2**21
_BLOCK_DRAWS = 2048


class Schedule(NamedTuple):
    """How long to sample. Each chain takes `warmup` steps, then `thin` steps for each draw."""

    chains: int
    draws: int
    warmup: int
    thin: int
    seed: int

    @classmethod
    def checked(cls, chains: int, draws: int, warmup: int, thin: int, seed: seeds.Seed) -> Self:
        return cls(
            checks.count(chains, "chains", maximum=limits.MAX_CHAINS),
            checks.count(draws, "draws", maximum=limits.MAX_DRAWS),
            checks.count(warmup, "warmup", minimum=0, maximum=limits.MAX_DRAWS),
            checks.count(thin, "thin", maximum=limits.MAX_DRAWS),
            seeds.as_int(seed),
        )

    def require_memory(self, numbers_per_draw: int) -> None:
        size = 3 * 8 * self.chains * self.draws * numbers_per_draw
        what = f"{self.chains} chains of {self.draws:,} draws"
        limits.require_memory(
            size, what, "Keep fewer draws; thin runs longer without storing more."
        )


@dataclass(frozen=True)
class Recipe:
    """A kernel and what to keep of it.

    Attributes:
        kernel: Builds the kernel. Its model is called with the `args` of `Sampler.run`.
        statistics: Picks ArviZ's sample statistics out of the kernel's state.
    """

    kernel: Callable[[], MCMCKernel]
    statistics: Callable[[Any], Mapping[str, Any]] = lambda state: {}


def hmc_statistics(state: Any) -> dict[str, Any]:
    return {
        "diverging": state.diverging,
        "energy": state.energy,
        "acceptance_rate": state.accept_prob,
        "n_steps": state.num_steps,
        "step_size": state.adapt_state.step_size,
    }


class Sampler:
    """Keep one to run it again, on other `args` of the same shapes, without compiling."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._start = jax.jit(self._initial_state, static_argnums=0)
        self._advance = jax.jit(self._block, static_argnums=0)

    def run(
        self, args: tuple[Any, ...], schedule: Schedule, progress: bool, init_params: Any = None
    ) -> tuple[Draws, Draws]:
        """The sites and the sample statistics, each with the leading axes (chain, draw)."""
        stop = threading.Event()
        total = schedule.chains * (schedule.warmup + schedule.draws * schedule.thin)
        with jax.enable_x64(True), progress_bar(total, "Sampling", " steps", progress) as bar:
            args = jax.device_put(args)
            keys = [seeds.jax_key(schedule.seed, "chain", i) for i in range(schedule.chains)]
            states = [self._start(schedule.warmup, args, key, init_params) for key in keys]
            if not all(np.isfinite(energy) for state in states for energy in _energies(state)):
                raise InputError(
                    "The model's density is zero or NaN where a chain starts. Check its factors "
                    "and data; replace a hard constraint by a soft one."
                )

            def advance(state: Any, count: int, thin: int) -> tuple[Any, Any]:
                if stop.is_set():
                    raise CancelledError
                with jax.enable_x64(True):  # the setting is per thread
                    result = self._advance(schedule.warmup, args, init_params, state, count, thin)
                state, block = jax.block_until_ready(result)
                bar.update(count * thin)
                return state, block

            _, block = advance(states[0], 0, 1)  # compile once, before the threads start
            leaves, layout = jax.tree.flatten(block)
            schedule.require_memory(sum(leaf.size // len(leaf) for leaf in leaves))
            shape = schedule.chains, schedule.draws
            kept = [np.empty(shape + leaf.shape[1:], leaf.dtype) for leaf in leaves]

            def run_chain(index: int) -> None:
                chain = _Chain(advance, states[index], rows=len(leaves[0]))
                chain.skip(schedule.warmup)
                chain.fill([array[index] for array in kept], schedule.thin)

            with ThreadPoolExecutor(limits.cores()) as pool:
                try:
                    list(pool.map(run_chain, range(schedule.chains)))
                finally:
                    stop.set()
        return jax.tree.unflatten(layout, kept)

    def _initialised(
        self, warmup: int, args: tuple[Any, ...], key: jax.Array, init_params: Any
    ) -> tuple[MCMCKernel, Any]:
        kernel = self._recipe.kernel()
        state = kernel.init(key, warmup, init_params, model_args=args, model_kwargs={})
        return kernel, _strongly_typed(state)

    def _initial_state(
        self, warmup: int, args: tuple[Any, ...], key: jax.Array, init_params: Any
    ) -> Any:
        return self._initialised(warmup, args, key, init_params)[1]

    def _block(
        self,
        warmup: int,
        args: tuple[Any, ...],
        init_params: Any,
        state: Any,
        count: int,
        thin: int,
    ) -> tuple[Any, Any]:
        """Take `count` draws into the first rows of a block whose size is fixed."""
        # A kernel sets itself up in `init`. The state that it returns is dead code here.
        kernel, _ = self._initialised(warmup, args, jax.random.key(0), init_params)
        constrain = kernel.postprocess_fn(args, {})

        def record(state: Any) -> Any:
            return constrain(getattr(state, kernel.sample_field)), self._recipe.statistics(state)

        def draw(row: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state = jax.lax.fori_loop(0, thin, lambda _, s: kernel.sample(s, args, {}), carry[0])
            return state, jax.tree.map(lambda rows, x: rows.at[row].set(x), carry[1], record(state))

        shapes = jax.eval_shape(record, state)
        numbers = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        rows = min(max(_BLOCK_BYTES // (8 * numbers), 1), _BLOCK_DRAWS)
        block = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
        state, block = jax.lax.fori_loop(0, count, draw, (state, block))
        return _strongly_typed(state), block


@dataclass
class _Chain:
    """Advances in blocks that each take a moment. Their sizes do not affect the draws."""

    advance: Callable[[Any, int, int], tuple[Any, Any]]
    state: Any
    rows: int
    steps_per_block: int = 8

    def _block(self, count: int, thin: int) -> list[Any]:
        began = time.perf_counter()
        self.state, block = self.advance(self.state, count, thin)
        rate = count * thin / (time.perf_counter() - began)
        self.steps_per_block = max(int(rate * _BLOCK_SECONDS), 1)
        return jax.tree.leaves(block)

    def skip(self, steps: int) -> None:
        while steps > 0:
            steps -= (taken := min(self.steps_per_block, steps))
            self._block(1, taken)

    def fill(self, arrays: list[NDArray[Any]], thin: int) -> None:
        done = 0
        while (left := len(arrays[0]) - done) > 0:
            if count := min(self.steps_per_block // thin, self.rows, left):
                block = self._block(count, thin)
            else:  # one draw outlasts a block
                self.skip(thin - 1)
                count, block = 1, self._block(1, 1)
            for array, new in zip(arrays, block, strict=True):
                array[done : done + count] = np.asarray(new)[:count]
            done += count


def _strongly_typed(tree: Any) -> Any:
    """A weak type that turned strong between two blocks would force a second compilation."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, jnp.result_type(x)) if jax.typeof(x).weak_type else x, tree
    )


def _energies(state: Any) -> list[Any]:
    leaves = jax.tree.leaves_with_path(state)
    return [leaf for path, leaf in leaves if "potential_energy" in str(path[-1])]
