"""Running chains side by side, on this machine's cores or on Dask, within a budget of time."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from maxent_ppl.jobs.fingerprint import content_digest
from maxent_ppl.support import limits
from maxent_ppl.support.threads import on_cores, with_jax_settings

from ..samplers.base import ChainSpec, Sampler
from ..samplers.chain import ChainProgress, advance
from .progress import Forecast, RunProgress
from .store import Store

if TYPE_CHECKING:
    from distributed import Client

_SLICE_SECONDS, _DASK_SLICE_SECONDS = 0.3, 5.0
_SAVE_SECONDS = 3.0
_TIME_BETWEEN_SAVES = 50  # at least this many times as long as a save takes

Advance = Callable[[ChainSpec, ChainProgress], ChainProgress]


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
    """

    store: Store
    client: "Client | None"
    deadline: float
    progress: RunProgress
    may_stop: bool = False
    _compiled: Sampler | None = None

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
        self.progress.bar.set_description(doing)

        def one(name: str) -> np.ndarray:
            if (array := self.store.array(name)) is None:
                if self._is_late() and not despite_budget:
                    raise OutOfTime
                self.store.keep_array(name, array := work[name]())
                self.may_stop = self.may_stop or self.progress.steps_done > 0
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
        self.progress.bar.set_description(doing)
        stop = threading.Event()
        with ExitStack() as stack:
            follow = partial(self._follow, self._advancer(sampler, stack), sampler, stop, forecast)
            pool = ThreadPoolExecutor(len(specs))
            try:
                chains = list(pool.map(follow, range(len(specs)), specs))
            finally:
                stop.set()
                pool.shutdown()  # each thread saves its chain
        pairs = list(zip(chains, specs, strict=True))
        self.progress.steps_done += sum(
            chain.iterations * spec.max_leapfrog_steps for chain, spec in pairs
        )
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
                        self.progress.restart_clock()
                        return chain
                return cores.submit(local, spec, chain, _SLICE_SECONDS).result()

            return go_on
        # Dask would take tuples for tasks and look inside dataclasses, and a partial hides both.
        [sent] = self.client.scatter([partial(advance, sampler)], hash=False)
        client = self.client
        return lambda spec, chain: client.submit(
            partial(_advanced_remotely, spec=spec, chain=chain), sent, pure=False
        ).result()

    def _follow(
        self,
        go_on: Advance,
        sampler: Sampler,
        stop: threading.Event,
        forecast: Forecast | None,
        number: int,
        spec: ChainSpec,
    ) -> ChainProgress:
        name = f"{spec.stream}-{content_digest(spec)}"
        chain = self.store.chain(name, sampler.state_type)
        chain = chain or ChainProgress(spec.position, spec.adaptation)
        self.progress.count_stored(chain.iterations * spec.max_leapfrog_steps)
        if forecast and chain.iterations:
            forecast.revise(number, spec.stream, chain)
        saved, due = chain.iterations, time.monotonic() + _SAVE_SECONDS
        try:
            while len(chain.stages) < spec.num_stages and not (stop.is_set() or self._is_late()):
                before, chain = chain.iterations, go_on(spec, chain)
                self.may_stop = True
                if forecast:
                    forecast.revise(number, spec.stream, chain)
                self.progress.count_new((chain.iterations - before) * spec.max_leapfrog_steps)
                on_disk = (now := time.monotonic()) > due
                self.store.keep_chain(name, chain, on_disk=on_disk)
                if on_disk:
                    saved, took = chain.iterations, time.monotonic() - now
                    due = now + max(_SAVE_SECONDS, _TIME_BETWEEN_SAVES * took)
        finally:
            if chain.iterations > saved:
                self.store.keep_chain(name, chain, on_disk=True)
        return chain


def _advanced_remotely(
    advancer: Callable[..., ChainProgress], *, spec: ChainSpec, chain: ChainProgress
) -> ChainProgress:
    return advancer(spec, chain, _DASK_SLICE_SECONDS)
