"""Runs any NumPyro kernel, compiled once, with one thread for each chain.

`numpyro.infer.MCMC` uses several cores only if JAX's device count was set before JAX started, which
a library must not do. Compiled code releases the GIL, so threads are just as parallel.

A chain advances in *blocks*: compiled calls that each take many steps and return several draws.
"""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PRNGKeyArray, Shaped
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel

from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.threads import with_jax_settings
from maxent_ppl.support.types import PyTree

from .resuming import KernelState, SavedState, pack, unpack

#: The arguments with which a kernel calls its model.
ModelArgs: TypeAlias = tuple[PyTree, ...]
#: The draws and the sample statistics of one block, each with a leading axis over its draws.
DrawBlock: TypeAlias = tuple[PyTree, dict[str, jax.Array]]

_BLOCK_SECONDS = 0.25  # the progress bar and Ctrl-C are attended to only between blocks
_BLOCK_BYTES = 2**21
_BLOCK_DRAWS = 2048
_BYTES_PER_NUMBER = 3 * 8  # of a kept float64, allowing for two copies of it


class SamplingSchedule(NamedTuple):
    """How many chains to run, for how long, and from which seed.

    Each chain takes `warmup` steps, and then `thin` steps for each of its `draws`.
    """

    chains: int
    draws: int
    warmup: int
    thin: int
    seed: int

    @classmethod
    def checked(cls, *, chains: int, draws: int, warmup: int, thin: int, seed: seeds.Seed) -> Self:
        return cls(
            checks.count(chains, "chains", maximum=limits.MAX_CHAINS),
            checks.count(draws, "draws", maximum=limits.MAX_DRAWS),
            checks.count(warmup, "warmup", minimum=0, maximum=limits.MAX_DRAWS),
            checks.count(thin, "thin", maximum=limits.MAX_DRAWS),
            seeds.as_int(seed),
        )

    def require_memory(self, numbers_per_draw: int) -> None:
        size = _BYTES_PER_NUMBER * self.chains * self.draws * numbers_per_draw
        what = f"{self.chains} chains of {self.draws:,} draws"
        limits.require_memory(
            size, what, "Keep fewer draws; thin runs longer without storing more."
        )


@dataclass(frozen=True)
class KernelSpec:
    """How to build an MCMC kernel, and what to record from its state.

    Attributes:
        kernel: Builds the kernel. Its model is called with the `args` of `CompiledSampler.run`.
        statistics: Extracts ArviZ's sample statistics from the kernel's state.
        record: Converts the kernel's position into a draw. The default is the kernel's own
            ``postprocess_fn``.
        starts: How many random starts a chain may try in search of one with a finite density.
        double: Whether to run in float64.
    """

    kernel: Callable[[], MCMCKernel]
    statistics: Callable[[KernelState], Mapping[str, jax.Array]] = lambda state: {}
    record: Callable[[PyTree], PyTree] | None = None
    starts: int = 1
    double: bool = True


class ChainResults(NamedTuple):
    """The output of a run. All arrays have the chain as their first axis.

    Attributes:
        draws: What `KernelSpec.record` returned, stacked along the axes (chain, draw).
        statistics: The sample statistics, such as ``diverging``, along the same axes.
        state: The state in which each chain ended, from which it can resume.
    """

    draws: PyTree
    statistics: dict[str, Shaped[np.ndarray, "chains draws"]]
    state: SavedState


class NoStartError(InputError):
    """A chain found no start with a finite density."""


def hmc_statistics(state: HMCState) -> dict[str, jax.Array]:
    return {
        "diverging": state.diverging,
        "energy": state.energy,
        "acceptance_rate": state.accept_prob,
        "n_steps": state.num_steps,
        "step_size": state.adapt_state.step_size,
    }


class CompiledSampler:
    """A kernel compiled by JAX. It runs again without compiling on `args` of the same shapes."""

    def __init__(self, spec: KernelSpec) -> None:
        self._spec = spec
        self._start = jax.jit(lambda *given: self._initialised(*given)[1], static_argnums=0)
        self._advance = jax.jit(self._block, static_argnums=0)

    def run(
        self,
        args: ModelArgs,
        schedule: SamplingSchedule,
        *,
        progress: bool,
        init_params: PyTree = None,
        resume: SavedState | None = None,
    ) -> ChainResults:
        """Run new chains, or continue from the state `resume` without further warmup."""
        stop, double = threading.Event(), self._spec.double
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

            def advance(state: KernelState, count: int, thin: int) -> tuple[KernelState, DrawBlock]:
                if stop.is_set():
                    raise CancelledError
                result = self._advance(schedule.warmup, args, state, count, thin)
                state, block = jax.block_until_ready(result)
                bar.update(count * thin)
                return state, block

            _, block = advance(states[0], count=0, thin=1)  # compile once, before the threads start
            leaves = jax.tree.leaves(block)
            schedule.require_memory(sum(leaf.size // len(leaf) for leaf in leaves))
            shape = schedule.chains, schedule.draws
            kept = jax.tree.map(lambda leaf: np.empty(shape + leaf.shape[1:], leaf.dtype), block)

            def run_chain(index: int) -> KernelState:
                chain = _Chain(advance, states[index], rows=len(leaves[0]))
                chain.skip(warmup)
                chain.fill(jax.tree.map(lambda array: array[index], kept), schedule.thin)
                return chain.state

            with ThreadPoolExecutor(limits.cores()) as pool:
                try:
                    ends = list(pool.map(with_jax_settings(run_chain), range(schedule.chains)))
                finally:
                    stop.set()
            return ChainResults(draws=kept[0], statistics=kept[1], state=pack(ends))

    def _valid_start(
        self, args: ModelArgs, schedule: SamplingSchedule, chain: int, init_params: PyTree
    ) -> KernelState:
        for attempt in range(self._spec.starts):
            key = seeds.jax_key(schedule.seed, "chain", chain, *([attempt] if attempt else []))
            state = self._start(schedule.warmup, args, key, init_params)
            if _is_valid(state):
                return state
        raise NoStartError(
            "The model's density is zero or NaN where a chain starts. Check its factors and data."
        )

    def _initialised(
        self, warmup: int, args: ModelArgs, key: PRNGKeyArray, init_params: PyTree
    ) -> tuple[MCMCKernel, KernelState]:
        kernel = self._spec.kernel()
        state = kernel.init(key, warmup, init_params, model_args=args, model_kwargs={})
        return kernel, _strongly_typed(state)

    def _block(
        self, warmup: int, args: ModelArgs, state: KernelState, count: int, thin: int
    ) -> tuple[KernelState, DrawBlock]:
        """Take `count` draws, into the first rows of arrays whose size is fixed at compilation."""
        # A NumPyro kernel cannot step before `init` has been called. XLA drops the unused state.
        kernel, _ = self._initialised(warmup, args, jax.random.key(0), None)
        constrain = self._spec.record or kernel.postprocess_fn(args, {})

        @jax.jit  # so that eval_shape and the real call share one trace
        def record(
            state: KernelState, diverged: Bool[jax.Array, ""]
        ) -> tuple[PyTree, dict[str, jax.Array]]:
            statistics = dict(self._spec.statistics(state))
            if "diverging" in statistics:  # thinning must not hide a divergence
                statistics["diverging"] = diverged
            return constrain(getattr(state, kernel.sample_field)), statistics

        def step(
            _: int, carry: tuple[KernelState, Bool[jax.Array, ""]]
        ) -> tuple[KernelState, Bool[jax.Array, ""]]:
            state = kernel.sample(carry[0], args, {})
            return state, carry[1] | self._spec.statistics(state).get("diverging", False)

        def draw(row: int, carry: tuple[KernelState, DrawBlock]) -> tuple[KernelState, DrawBlock]:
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
    """One running chain. It sizes its blocks by their measured time, which changes no draw.

    Attributes:
        advance: Runs one block, given the state, the number of draws and the thinning.
        rows: The most draws that one block can hold.
    """

    advance: Callable[[KernelState, int, int], tuple[KernelState, DrawBlock]]
    state: KernelState
    rows: int
    steps_per_block: int = 8

    def _block(self, count: int, thin: int) -> DrawBlock:
        began = time.perf_counter()
        self.state, block = self.advance(self.state, count, thin)
        rate = count * thin / (time.perf_counter() - began)
        self.steps_per_block = max(int(rate * _BLOCK_SECONDS), 1)
        return block

    def skip(self, steps: int) -> bool:
        """Take steps without keeping draws, and return whether any of them diverged."""
        diverged = False
        while steps > 0:
            steps -= (taken := min(self.steps_per_block, steps))
            _, statistics = self._block(1, taken)
            diverged |= "diverging" in statistics and bool(np.asarray(statistics["diverging"])[0])
        return diverged

    def fill(self, kept: tuple[PyTree, dict[str, np.ndarray]], thin: int) -> None:
        """Run until the arrays in `kept`, this chain's draws and statistics, are full."""
        arrays, done = jax.tree.leaves(kept), 0
        while (left := len(arrays[0]) - done) > 0:
            if count := min(self.steps_per_block // thin, self.rows, left):
                diverged, block = False, self._block(count, thin)
            else:  # the steps between two draws take longer than one block may
                diverged, count, block = self.skip(thin - 1), 1, self._block(1, 1)
            for array, new in zip(arrays, jax.tree.leaves(block), strict=True):
                array[done : done + count] = np.asarray(new)[:count]
            if diverged:
                kept[1]["diverging"][done] = True
            done += count


def _strongly_typed(tree: PyTree) -> PyTree:
    """Remove JAX's weak types.

    One that turned strong between blocks would force a recompilation.
    """
    return jax.tree.map(
        lambda x: jnp.asarray(x, jnp.result_type(x)) if jax.typeof(x).weak_type else x, tree
    )


def _is_valid(state: KernelState) -> bool:
    """Whether the potential energy and its gradient are finite, wherever the state has them."""
    return all(
        np.isfinite(leaf).all()
        for path, leaf in jax.tree.leaves_with_path(state)
        if any(field in jax.tree_util.keystr(path) for field in (".potential_energy", ".z_grad"))
    )
