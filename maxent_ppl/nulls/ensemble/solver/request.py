"""What is asked of one network, and the call that answers it: its trials, stores and budget."""

import math
import time
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from maxent_ppl.files.storage.atomic import PathLike, checked_folder, require_writable
from maxent_ppl.jobs.fingerprint import content_digest, fingerprint
from maxent_ppl.jobs.runners import DaskScheduler, dask_client
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.precision import full_float32
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Unchecked
from maxent_ppl.tasks.sources import is_source

from ..distribution import Ensemble
from ..groups import Overrides
from ..holding import Holding
from ..options import RunOptions
from ..start import Arrays, initial_weights
from . import supply
from .driver import Driver
from .findings import ensemble_of, seconds_for_chains
from .meter import StatisticsMeter
from .prepared import PreparedNetwork
from .progress import RunProgress
from .reach import RatesRunAway
from .runner import Runner
from .store import Store

REVISION = "0.4.4"  # the last version that changed what the chains do


@dataclass(frozen=True, kw_only=True)
class Request:
    """All that is asked of a network, beside its task."""

    options: RunOptions
    holding: Holding
    overrides: Overrides
    initial: Arrays | None = None

    @property
    def decisive(self) -> list[object]:
        """All that decides the chains, which the budget and `information` do not."""
        options = replace(self.options, minutes=None, information=False)
        decisive = [REVISION, options, self.overrides, self.holding.names]
        return decisive if self.initial is None else [*decisive, self.initial]

    def starting_from(self, network: AnyNetwork, initial: Unchecked) -> "Request":
        """The same request, with this checkpoint from before the network was trained, if any."""
        return self if initial is None else replace(self, initial=initial_weights(network, initial))

    def prepare(self, network: AnyNetwork, trials: supply.TrialSupply) -> PreparedNetwork:
        return PreparedNetwork.of(network, trials, self.holding, self.overrides, self.initial)


@limits.refusing_out_of_memory("This ensemble", "Use shorter trials, or freeze some arrays.")
def sample_one(
    request: Request,
    network: AnyNetwork,
    task: Unchecked,
    *,
    out: PathLike | None,
    scheduler: DaskScheduler | None = None,
    progress: bool = False,
    generated: bool = False,
) -> Ensemble:
    """`generated` says that `task` is trials that were drawn from a generator."""
    started, options = time.monotonic(), request.options
    chains = None if out is None else checked_folder(out) / "chains"
    with ExitStack() as stack:
        stack.enter_context(full_float32())
        stack.enter_context(one_blas_thread())
        bar = stack.enter_context(progress_bar(0, "Preparing", " steps", progress))
        source, earlier, stores = None, False, []
        if is_source(task):
            stores.append(stack.enter_context(_store_of_trials(request, network, task, chains)))
            source, (task, earlier) = task, supply.first_draw(network, task, stores[0])
        trials = network.default_trials(task)
        given = supply.TrialSupply.of(
            network, trials, options.held_out, source, generated=generated
        )
        prepared = request.prepare(network, given)
        client = stack.enter_context(dask_client(scheduler)) if scheduler is not None else None

        def store_for(request: Request, prepared: PreparedNetwork) -> Store:
            decisive = [*request.decisive, source is not None, generated]
            held = prepared.potential.match.functions
            functions = request.holding.users_code(network, trials, held)
            name = fingerprint(network, trials, decisive, functions=functions, out=out)
            stores.append(stack.enter_context(_store(name, chains).resuming()))
            return stores[-1]

        def answer(
            prepared: PreparedNetwork,
            store: Store,
            *,
            may_hold_rate: bool = False,
            runaway: float | None = None,
        ) -> Ensemble:
            meter = StatisticsMeter(prepared)
            seconds = seconds_for_chains(60 * (options.minutes or math.inf), prepared, meter)
            runner = Runner(
                store=store, client=client, deadline=started + seconds, progress=RunProgress(bar)
            )
            result = Driver(prepared, options, runner, meter, may_hold_rate=may_hold_rate).solve()
            bar.set_description("Scoring the draws")
            settings = {
                "match": list(prepared.potential.match.functions),
                "done": 1 if result.finished else min(runner.progress.share_done, 0.99),
                "earlier_trials": earlier,
                "runaway_rate": runaway,
            }
            ensemble = ensemble_of(prepared, result, meter, options, settings)
            for one in stores:
                one.finished = result.finished
            return ensemble

        as_asked = partial(answer, prepared, store_for(request, prepared))
        try:
            return as_asked(may_hold_rate=True)
        except RatesRunAway as found:
            ratio = found.ratio
        request = replace(request, holding=request.holding.with_rate())
        try:
            prepared = request.prepare(network, given)
        except InputError:  # the rates have no gradient, so the first chains go on after all
            return as_asked()
        return answer(prepared, store_for(request, prepared), runaway=ratio)


def _store(name: str, chains: Path | None) -> Store:
    if chains is not None:
        require_writable(chains / name / "chain.npz")
    return Store(name, None if chains is None else chains / name)


def _store_of_trials(
    request: Request, network: AnyNetwork, source: object, chains: Path | None
) -> AbstractContextManager[Store]:
    """Its name cannot rest on the trials, since a generator need not give the same ones twice."""
    kind = getattr(source, "__qualname__", type(source).__qualname__)
    name = content_digest([request.decisive, named_leaves(network.weights), kind])
    return _store(f"trials-{name}", chains).resuming()
