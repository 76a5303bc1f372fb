"""`sample_ensemble`."""

import math
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.files.storage.atomic import PathLike
from maxent_ppl.jobs.runners import DaskScheduler
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.live.wrap import as_network
from maxent_ppl.networks.objective import Objective
from maxent_ppl.support import seeds
from maxent_ppl.support.errors import InputError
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
from .solver.request import REVISION, Request, sample_one
from .start import initial_of_each

_TRIALS_FOR_EACH_OF_MANY = 2**16  # from a generator
_TRIALS_FOR_A_LOSS = 2**12

Name = TypeVar("Name", bound=Hashable)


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
    loss is the network's own. If the chains are too slow for that, the run may raise the level, or
    hold a rate that runs away. Its notes then say so.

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
        information: If false, nothing is cooled from random weights or heated. That saves half
            of the time or more, and gives the same draws and tests.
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
            revision=REVISION,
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
    return sample_one(request, network, trials, out=out, scheduler=scheduler, progress=progress)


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
        partial(sample_one, request, network, trials, out=out, generated=is_source(task)),
        options=[*request.decisive, request.options.information, is_source(task)],
        functions=request.holding.users_code(network, trials),
        is_finished=_is_finished,
    )


def _is_finished(ensemble: Ensemble) -> bool:
    return bool(ensemble.settings["done"] == 1)
