"""`sample_ensemble`."""

import math
import time
from collections.abc import Collection, Hashable, Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.files.storage.atomic import PathLike, checked_folder, require_writable
from maxent_ppl.jobs.fingerprint import content_digest, fingerprint
from maxent_ppl.jobs.runners import DaskScheduler, dask_client
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.live.wrap import as_network
from maxent_ppl.networks.objective import Objective
from maxent_ppl.support import limits, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.precision import full_float32
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Unchecked, UserModel
from maxent_ppl.tasks.sources import draw_up_to, is_source
from maxent_ppl.tasks.trials import Trials

from ..many import Question, is_many, run_many, with_trials
from .distribution import Ensemble
from .groups import Overrides, Range
from .holding import Holding, Match, Penalties
from .options import RunOptions
from .pooling.table import EnsembleTable
from .solver import supply
from .solver.driver import Driver
from .solver.findings import ensemble_of, seconds_for_chains
from .solver.meter import StatisticsMeter
from .solver.prepared import PreparedNetwork
from .solver.progress import RunProgress
from .solver.runner import Runner
from .solver.store import Store
from .start import Arrays, initial_of_each, initial_weights

_REVISION = "0.4.3"  # the last version that changed what the chains do
_TRIALS_FOR_EACH_OF_MANY = 2**16  # from a generator
_TRIALS_FOR_A_LOSS = 2**12

Name = TypeVar("Name", bound=Hashable)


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
        decisive = [_REVISION, options, self.overrides, self.holding.names]
        return decisive if self.initial is None else [*decisive, self.initial]

    def starting_from(self, network: AnyNetwork, initial: Unchecked) -> "Request":
        """The same request, with this checkpoint from before the network was trained, if any."""
        return self if initial is None else replace(self, initial=initial_weights(network, initial))


@dataclass(frozen=True)
class _WithStart:
    """One of many models, with its checkpoint from before training."""

    model: UserModel
    initial: Unchecked


@overload
def sample_ensemble(  # type: ignore[overload-overlap]
    network: list[UserModel] | Mapping[Name, UserModel],
    trials: Unchecked = ...,
    seed: seeds.Seed = ...,
    progress: bool = ...,
    level: float | Literal["median"] | None = ...,
    held_out: float = ...,
    match: Match | None = ...,
    *,
    method: Literal["auto", "exact", "fresh"] = ...,
    initial: Unchecked = ...,
    groups: Mapping[str, ArrayLike] | None = ...,
    signs: Mapping[str, ArrayLike] | None = ...,
    zeros: Mapping[str, ArrayLike] | None = ...,
    frozen: Collection[str] | Mapping[str, ArrayLike] | None = ...,
    bounds: Mapping[str, Range] | None = ...,
    penalties: Penalties | None = ...,
    information: bool = ...,
    effort: float = ...,
    minutes: float | None = ...,
    out: PathLike | None = ...,
    scheduler: DaskScheduler | None = ...,
    workers: int = ...,
) -> EnsembleTable: ...
@overload
def sample_ensemble(
    network: object,
    trials: Unchecked = ...,
    seed: seeds.Seed = ...,
    progress: bool = ...,
    level: float | None = ...,
    held_out: float = ...,
    match: Match | None = ...,
    *,
    method: Literal["auto", "exact", "fresh"] = ...,
    initial: Unchecked = ...,
    groups: Mapping[str, ArrayLike] | None = ...,
    signs: Mapping[str, ArrayLike] | None = ...,
    zeros: Mapping[str, ArrayLike] | None = ...,
    frozen: Collection[str] | Mapping[str, ArrayLike] | None = ...,
    bounds: Mapping[str, Range] | None = ...,
    penalties: Penalties | None = ...,
    information: bool = ...,
    effort: float = ...,
    minutes: float | None = ...,
    out: PathLike | None = ...,
    scheduler: DaskScheduler | None = ...,
) -> Ensemble: ...
def sample_ensemble(
    network: UserModel,
    trials: Unchecked = None,
    seed: seeds.Seed = 0,
    progress: bool = True,
    level: float | Literal["median"] | None = None,
    held_out: float = 0.25,
    match: Match | None = None,
    *,
    method: Literal["auto", "exact", "fresh"] = "auto",
    initial: Unchecked = None,
    groups: Mapping[str, ArrayLike] | None = None,
    signs: Mapping[str, ArrayLike] | None = None,
    zeros: Mapping[str, ArrayLike] | None = None,
    frozen: Collection[str] | Mapping[str, ArrayLike] | None = None,
    bounds: Mapping[str, Range] | None = None,
    penalties: Penalties | None = None,
    information: bool = True,
    effort: float = 1.0,
    minutes: float | None = 30,
    out: PathLike | None = None,
    scheduler: DaskScheduler | None = None,
    workers: int = 1,
) -> Ensemble | EnsembleTable:
    """Draw the most random networks of this architecture that do this task, as an `Ensemble`.

    Every draw keeps each group of weights at the network's root mean square, its exact zeros, its
    signs where they follow a rule, and the range of its time constants and their like. Their mean
    loss is the network's own.

    Args:
        network: Whatever `as_network` takes. A list or a dict of them gives an `EnsembleTable`,
            with a row for each, which `pool` takes.
        trials: A generator of trials, as `Trials.draw` takes it, from which the run draws as many
            as it needs; or `Trials`; or a task from which the network can make them. Many networks
            may have one each.
        level: The mean loss to hold instead. The network then need not be trained. For many
            networks, ``"median"`` holds all of them at the median of their own losses.
        held_out: The share of the distinct inputs that only scores the draws. Give 0 if the trials
            are all that the task has.
        match: What else to hold at the network's values: a list of built-in statistics, such as
            ``["rate", "tails"]``, or a dict of functions of the weights, in JAX.
        method: ``"exact"`` is Hamiltonian Monte Carlo on fixed trials with frozen noise.
            ``"fresh"`` takes new trials and new noise at every step. It is far faster on many
            trials, and has a small bias, which the run measures. ``"auto"`` takes the first where
            it is cheap, on as few trials as it does not memorise.
        initial: The network as it was before training: a model, a network, a state dict or
            weights. Every draw then also keeps each group's overlap with those weights, so that
            what is left of them is not credited to training, and statistics of the change are
            added. Many networks may have one each, in a list or a dict.
        groups: By an array's name, how it splits into groups: ``"array"``, ``"rows"``,
            ``"columns"``, or an integer for each weight.
        signs, zeros: By an array's name, whether its signs or its exact zeros are kept: True,
            False, or one of those for each weight.
        frozen: The names of arrays that keep their values; or by name, True for each such weight.
        bounds: By an array's name, its lowest and highest value as it is stored. Each may be None.
        penalties: By name, functions ``f(model, inputs)`` to hold at the network's values, in the
            model's own framework. For a `CustomNetwork` or our own kinds, `model` is the weights.
        information: If false, nothing is cooled from random weights or heated. That saves up to
            half of the time, and gives the same draws and tests.
        effort: Multiplies the planned length of every chain. Chains that have not converged by
            then go on by themselves, to at most 100 times that length, or 30 if it is below 1.
        minutes: After about this long you get what there is. The same call then goes on from
            there, as it does after Ctrl-C. None for no limit.
        out: A folder in which the chains are kept as they run, so that they also outlive the
            process. For many networks, each ensemble is saved there as it arrives.
        scheduler: A Dask client or its scheduler's address, to run the chains, or the networks.
        workers: For many networks, how many processes to use on this machine.
    """
    at_median = isinstance(level, str) and level == "median"
    options = RunOptions.checked(
        seed=seed,
        level=None if at_median else cast(float | None, level),
        held_out=held_out,
        method=method,
        effort=effort,
        information=information,
        minutes=minutes,
    )
    overrides = Overrides(groups=groups, signs=signs, zeros=zeros, frozen=frozen, bounds=bounds)
    request = Request(options=options, holding=Holding.of(match, penalties), overrides=overrides)
    if is_many(network):
        chains = None if scheduler else out  # a cluster's workers may not see the folder
        models = dict(network.items() if isinstance(network, Mapping) else enumerate(network))
        starts = initial_of_each(initial, list(models))
        drawn: dict[int, Trials] = {}
        if at_median:
            median = _median_loss(models, trials, drawn)
            request = replace(request, options=replace(options, level=median))
        outcomes = run_many(
            partial(_question, request, chains, drawn),
            {name: _WithStart(model, starts[name]) for name, model in models.items()},
            trials,
            kind="ensemble",
            revision=_REVISION,
            out=out,
            scheduler=scheduler,
            workers=workers,
            progress=progress,
        )
        return EnsembleTable.of(outcomes)
    if workers != 1:
        raise InputError("One network's chains use every core already. Leave workers out.")
    network = as_network(network)
    request = request.starting_from(network, initial)
    return _sample_one(request, network, trials, out=out, scheduler=scheduler, progress=progress)


def _shared_trials(network: AnyNetwork, task: Unchecked, drawn: dict[int, Trials]) -> Trials:
    """A generator is drawn from once, into `drawn`, and its networks share those trials."""
    if is_source(task) and id(task) not in drawn:
        most = {"seed": 0, "max_bytes": supply.FIRST_DRAW_BYTES}
        drawn[id(task)] = draw_up_to(task, _TRIALS_FOR_EACH_OF_MANY, **most)
    return network.default_trials(drawn.get(id(task), task))


def _median_loss(models: Unchecked, tasks: Unchecked, drawn: dict[int, Trials]) -> float | None:
    """Over the networks that run on their trials. The others' rows will say why they do not."""
    losses = []
    for model, task in with_trials(models, tasks).values():
        with suppress(Exception), np.errstate(all="ignore"):  # whatever the user's code raises
            network = as_network(model)
            given = supply.TrialSupply.of(network, _shared_trials(network, task, drawn), 0)
            trials = given.trials[given.rows(_TRIALS_FOR_A_LOSS)]
            losses.append(float(Objective.of(network, trials).loss({})))
    finite = list(filter(math.isfinite, losses))
    # Rounded, so that a rerun finds its earlier results whatever the order of the sums.
    return float(f"{np.median(finite):.4g}") if finite else None


def _question(
    request: Request,
    out: PathLike | None,
    drawn: dict[int, Trials],
    one: _WithStart,
    task: Unchecked,
) -> Question:
    network = as_network(one.model)
    request = request.starting_from(network, one.initial)
    trials = _shared_trials(network, task, drawn)
    return Question(
        network,
        trials,
        partial(_sample_one, request, network, trials, out=out, generated=is_source(task)),
        options=[*request.decisive, request.options.information, is_source(task)],
        functions=request.holding.users_code(network, trials),
        is_finished=_is_finished,
    )


def _is_finished(ensemble: Ensemble) -> bool:
    return bool(ensemble.settings["done"] == 1)


@limits.refusing_out_of_memory("This ensemble", "Use shorter trials, or freeze some arrays.")
def _sample_one(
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
        prepared = PreparedNetwork.of(
            network, given, request.holding, request.overrides, request.initial
        )
        decisive = [*request.decisive, source is not None, generated]
        functions = request.holding.users_code(network, trials, prepared.potential.match.functions)
        name = fingerprint(network, trials, decisive, functions=functions, out=out)
        stores.append(stack.enter_context(_store(name, chains).resuming()))
        client = stack.enter_context(dask_client(scheduler)) if scheduler is not None else None

        meter = StatisticsMeter(prepared)
        seconds = seconds_for_chains(60 * (options.minutes or math.inf), prepared, meter)
        runner = Runner(
            store=stores[-1], client=client, deadline=started + seconds, progress=RunProgress(bar)
        )
        result = Driver(prepared, options, runner, meter).solve()
        bar.set_description("Scoring the draws")
        done = 1 if result.finished else min(runner.progress.share_done, 0.99)
        held = list(prepared.potential.match.functions)
        settings = {"match": held, "done": done, "earlier_trials": earlier}
        ensemble = ensemble_of(prepared, result, meter, options, settings)
        for store in stores:
            store.finished = result.finished
        return ensemble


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
