"""Running chains side by side, on this machine's cores or on Dask, within a budget of time."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from tqdm import tqdm

from maxent_ppl.jobs.fingerprint import content_digest
from maxent_ppl.support import limits
from maxent_ppl.support.threads import on_cores, with_jax_settings

from ..samplers.base import ChainSpec, Sampler
from ..samplers.chain import ChainProgress, advance
from .store import Store

if TYPE_CHECKING:
    from distributed import Client

_SLICE_SECONDS, _DASK_SLICE_SECONDS = 0.3, 5.0
_SAVE_SECONDS = 3.0
_TIME_BETWEEN_SAVES = 20  # at least this many times as long as a save takes

Advance = Callable[[ChainSpec, ChainProgress], ChainProgress]
Forecast = Callable[[float], float]  # the steps that a run still needs, given its step size


class OutOfTime(Exception):
    """The budget has ended. `chains` are those that were running, as far as they came."""

    def __init__(self, chains: Sequence[ChainProgress] = ()) -> None:
        super().__init__()
        self.chains = list(chains)


@dataclass(kw_only=True)
class Runner:
    """Does the work of one ensemble, and keeps it in `store`.

    Attributes:
        client: A Dask client, if the chains run on a cluster.
        deadline: When work must stop, on the monotonic clock.
        may_stop: False until this call has done new work, so that every call makes progress.
        steps_done: Gradient steps so far, including those of earlier calls.
        steps_expected: The best guess of the number in the whole run.
    """

    store: Store
    client: "Client | None"
    deadline: float
    bar: tqdm
    may_stop: bool = False
    steps_done: int = 0
    steps_expected: int = 0
    _compiled: Sampler | None = None
    _forecast: Forecast | None = None
    _step_sizes: dict[str, float] = field(default_factory=dict)

    def expect(self, steps: float) -> None:
        """Say how many steps are probably still to come, for the bar's estimate."""
        self.steps_expected = self.steps_done + round(steps)
        self.bar.total = self.bar.n + round(steps)

    @property
    def share_done(self) -> float:
        return self.steps_done / self.steps_expected if self.steps_expected else 0.0

    def _is_late(self) -> bool:
        return self.may_stop and time.monotonic() > self.deadline

    def compute(
        self,
        doing: str,
        work: Mapping[str, Callable[[], np.ndarray]],
        *,
        despite_budget: bool = False,
    ) -> list[np.ndarray]:
        """Call each function, on all cores, unless the store has its result under its name."""
        self.bar.set_description(doing)

        def one(name: str) -> np.ndarray:
            if (array := self.store.array(name)) is None:
                if self._is_late() and not despite_budget:
                    raise OutOfTime
                self.store.keep_array(name, array := work[name]())
                self.may_stop = self.may_stop or self.steps_done > 0
            return array

        return on_cores(one, list(work))

    def run(
        self,
        doing: str,
        sampler: Sampler,
        specs: Sequence[ChainSpec],
        forecast: Forecast | None = None,
    ) -> list[ChainProgress]:
        """Finish the chains. They take turns on the cores, so all are under way when they stop."""
        self.bar.set_description(doing)
        self._forecast, self._step_sizes = forecast, {}
        stop = threading.Event()
        with ExitStack() as stack:
            follow = partial(self._follow, self._advancer(sampler, stack), sampler, stop)
            pool = ThreadPoolExecutor(len(specs))
            try:
                chains = list(pool.map(follow, specs))
            finally:
                stop.set()
                pool.shutdown()  # each thread saves its chain
        pairs = list(zip(chains, specs, strict=True))
        self.steps_done += sum(chain.iterations * spec.max_leapfrog_steps for chain, spec in pairs)
        if any(len(chain.stages) < spec.num_stages for chain, spec in pairs):
            raise OutOfTime(chains)
        return chains

    def _advancer(self, sampler: Sampler, stack: ExitStack) -> Advance:
        if self.client is None:
            cores = stack.enter_context(ThreadPoolExecutor(limits.cores()))
            local = with_jax_settings(partial(advance, sampler))
            compiling = threading.Lock()

            def go_on(spec: ChainSpec, chain: ChainProgress) -> ChainProgress:
                with compiling:  # or every core would compile the same kernel
                    if sampler is not self._compiled:
                        chain, self._compiled = local(spec, chain, 0.0), sampler
                        self._restart_clock()
                        return chain
                return cores.submit(local, spec, chain, _SLICE_SECONDS).result()

            return go_on
        # Dask would take tuples for tasks and look inside dataclasses, and a partial hides both.
        [sent] = self.client.scatter([partial(advance, sampler)], hash=False)
        client = self.client
        return lambda spec, chain: client.submit(
            partial(_advanced_remotely, spec=spec, chain=chain), sent, pure=False
        ).result()

    def _restart_clock(self) -> None:
        """The bar's estimate is to leave out the time of compiling, and the speed before it."""
        self.bar.reset(self.bar.total and self.bar.total - self.bar.n)

    def _follow(
        self, go_on: Advance, sampler: Sampler, stop: threading.Event, spec: ChainSpec
    ) -> ChainProgress:
        name = f"{spec.stream}-{content_digest(spec)}"
        chain = self.store.chain(name, sampler.state_type)
        chain = chain or ChainProgress(spec.position, spec.adaptation)
        if self.bar.total:  # the estimate is to count only new work
            self.bar.total -= chain.iterations * spec.max_leapfrog_steps
        saved, due = chain.iterations, time.monotonic() + _SAVE_SECONDS
        try:
            while len(chain.stages) < spec.num_stages and not (stop.is_set() or self._is_late()):
                before, chain = chain.iterations, go_on(spec, chain)
                if self._forecast and chain.stages:
                    self._step_sizes[name] = chain.adaptation.step_size
                    self.expect(self._forecast(float(np.mean(list(self._step_sizes.values())))))
                self._count((chain.iterations - before) * spec.max_leapfrog_steps)
                on_disk = (now := time.monotonic()) > due
                self.store.keep_chain(name, chain, on_disk=on_disk)
                if on_disk:
                    saved, took = chain.iterations, time.monotonic() - now
                    due = now + max(_SAVE_SECONDS, _TIME_BETWEEN_SAVES * took)
        finally:
            if chain.iterations > saved:
                self.store.keep_chain(name, chain, on_disk=True)
        return chain

    def _count(self, steps: int) -> None:
        self.may_stop = True
        if self.bar.total:
            self.bar.total = max(self.bar.total, self.bar.n + steps)
        self.bar.update(steps)


def _advanced_remotely(
    advancer: Callable[..., ChainProgress], *, spec: ChainSpec, chain: ChainProgress
) -> ChainProgress:
    return advancer(spec, chain, _DASK_SLICE_SECONDS)
