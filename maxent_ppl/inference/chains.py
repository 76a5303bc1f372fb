"""Run any NumPyro kernel: one thread per chain, compiled once.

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

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.threads import with_jax_settings

from .resuming import State, pack, unpack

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
        record: Turns the kernel's position into a draw. By default the kernel does.
        starts: How many random starts a chain may try before it finds a valid one.
        double: Whether to run in float64.
    """

    kernel: Callable[[], MCMCKernel]
    statistics: Callable[[Any], Mapping[str, Any]] = lambda state: {}
    record: Callable[[Any], Any] | None = None
    starts: int = 1
    double: bool = True


class Chains(NamedTuple):
    """Draws and sample statistics, with the leading axes (chain, draw), and where they ended."""

    draws: Any
    statistics: Draws
    state: State


class NoStartError(InputError):
    """A chain found no start with a finite density."""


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
        self._start = jax.jit(lambda *given: self._initialised(*given)[1], static_argnums=0)
        self._advance = jax.jit(self._block, static_argnums=0)

    def run(
        self,
        args: tuple[Any, ...],
        schedule: Schedule,
        progress: bool,
        init_params: Any = None,
        resume: State | None = None,
    ) -> Chains:
        """Run new chains, or go on from the state in which others ended, with no more warmup."""
        stop, double = threading.Event(), self._recipe.double
        warmup = schedule.warmup if resume is None else 0
        total = schedule.chains * (warmup + schedule.draws * schedule.thin)
        with jax.enable_x64(double), progress_bar(total, "Sampling", " steps", progress) as bar:
            args, init_params = jax.device_put(unshared((args, init_params)))
            if resume is None:
                chains = range(schedule.chains)
                states = [self._valid_start(args, schedule, i, init_params) for i in chains]
            else:
                key = seeds.jax_key(schedule.seed, "chain")
                states = unpack(resume, self._start.eval_shape(schedule.warmup, args, key, None))

            def advance(state: Any, count: int, thin: int) -> tuple[Any, Any]:
                if stop.is_set():
                    raise CancelledError
                result = self._advance(schedule.warmup, args, state, count, thin)
                state, block = jax.block_until_ready(result)
                bar.update(count * thin)
                return state, block

            _, block = advance(states[0], 0, 1)  # compile once, before the threads start
            leaves = jax.tree.leaves(block)
            schedule.require_memory(sum(leaf.size // len(leaf) for leaf in leaves))
            shape = schedule.chains, schedule.draws
            kept = jax.tree.map(lambda leaf: np.empty(shape + leaf.shape[1:], leaf.dtype), block)

            def run_chain(index: int) -> Any:
                chain = _Chain(advance, states[index], rows=len(leaves[0]))
                chain.skip(warmup)
                chain.fill(jax.tree.map(lambda array: array[index], kept), schedule.thin)
                return chain.state

            with ThreadPoolExecutor(limits.cores()) as pool:
                try:
                    ends = list(pool.map(with_jax_settings(run_chain), range(schedule.chains)))
                finally:
                    stop.set()
            return Chains(kept[0], kept[1], pack(ends))

    def _valid_start(
        self, args: tuple[Any, ...], schedule: Schedule, chain: int, init_params: Any
    ) -> Any:
        for attempt in range(self._recipe.starts):
            key = seeds.jax_key(schedule.seed, "chain", chain, *([attempt] if attempt else []))
            state = self._start(schedule.warmup, args, key, init_params)
            if _is_valid(state):
                return state
        raise NoStartError(
            "The model's density is zero or NaN where a chain starts. Check its factors and data."
        )

    def _initialised(
        self, warmup: int, args: tuple[Any, ...], key: jax.Array, init_params: Any
    ) -> tuple[MCMCKernel, Any]:
        kernel = self._recipe.kernel()
        state = kernel.init(key, warmup, init_params, model_args=args, model_kwargs={})
        return kernel, _strongly_typed(state)

    def _block(
        self, warmup: int, args: tuple[Any, ...], state: Any, count: int, thin: int
    ) -> tuple[Any, Any]:
        """Take `count` draws into the first rows of a block whose size is fixed."""
        # A kernel sets itself up in `init`. The state that it returns is dead code here.
        kernel, _ = self._initialised(warmup, args, jax.random.key(0), None)
        constrain = self._recipe.record or kernel.postprocess_fn(args, {})

        @jax.jit  # so that its shapes and its values cost one trace
        def record(state: Any, diverged: Any) -> Any:
            statistics = dict(self._recipe.statistics(state))
            if "diverging" in statistics:  # thinning must not hide a divergence
                statistics["diverging"] = diverged
            return constrain(getattr(state, kernel.sample_field)), statistics

        def step(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state = kernel.sample(carry[0], args, {})
            return state, carry[1] | self._recipe.statistics(state).get("diverging", False)

        def draw(row: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, diverged = jax.lax.fori_loop(0, thin, step, (carry[0], jnp.array(False)))
            new = record(state, diverged)
            return state, jax.tree.map(lambda rows, x: rows.at[row].set(x), carry[1], new)

        shapes = record.eval_shape(state, jnp.array(False))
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

    def _block(self, count: int, thin: int) -> Any:
        began = time.perf_counter()
        self.state, block = self.advance(self.state, count, thin)
        rate = count * thin / (time.perf_counter() - began)
        self.steps_per_block = max(int(rate * _BLOCK_SECONDS), 1)
        return block

    def skip(self, steps: int) -> bool:
        """Take steps and keep nothing but whether any diverged."""
        diverged = False
        while steps > 0:
            steps -= (taken := min(self.steps_per_block, steps))
            _, statistics = self._block(1, taken)
            diverged |= "diverging" in statistics and bool(np.asarray(statistics["diverging"])[0])
        return diverged

    def fill(self, kept: tuple[Any, Draws], thin: int) -> None:
        arrays, done = jax.tree.leaves(kept), 0
        while (left := len(arrays[0]) - done) > 0:
            if count := min(self.steps_per_block // thin, self.rows, left):
                diverged, block = False, self._block(count, thin)
            else:  # one draw outlasts a block
                diverged, count, block = self.skip(thin - 1), 1, self._block(1, 1)
            for array, new in zip(arrays, jax.tree.leaves(block), strict=True):
                array[done : done + count] = np.asarray(new)[:count]
            if diverged:
                kept[1]["diverging"][done] = True
            done += count


def _strongly_typed(tree: Any) -> Any:
    """A weak type that turned strong between two blocks would force a second compilation."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, jnp.result_type(x)) if jax.typeof(x).weak_type else x, tree
    )


def _is_valid(state: Any) -> bool:
    return all(
        np.isfinite(leaf).all()
        for path, leaf in jax.tree.leaves_with_path(state)
        if any(field in jax.tree_util.keystr(path) for field in (".potential_energy", ".z_grad"))
    )
