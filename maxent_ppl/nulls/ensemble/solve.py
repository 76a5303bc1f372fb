"""`sample_ensemble`."""

import math
import time
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from maxent_ppl.files.storage.atomic import PathLike, checked_folder, require_writable
from maxent_ppl.jobs.runners import dask_client
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.live.wrap import as_network
from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.progress import progress_bar
from maxent_ppl.tasks.trials import require_score

from ..many import Question, is_many, run_many, table_of
from .distribution import Ensemble
from .groups import Overrides
from .potential import Matched, Statistics
from .solver.findings import ensemble_of
from .solver.plan import Plan
from .solver.runner import Runner, fingerprint
from .solver.subject import Subject, as_labels

_RESOLVED = 1e-11  # a loss, over the targets' mean square
_REVISION = "0.2.0"  # the last version that changed what the chains do


class Options(NamedTuple):
    """The arguments of `sample_ensemble` that decide its result."""

    seed: int
    level: float | None
    held_out: float
    effort: float
    information: bool
    minutes: float | None


How = tuple[Options, Statistics, Overrides]


def sample_ensemble(
    network: Any,
    trials: Any = None,
    seed: seeds.Seed = 0,
    progress: bool = True,
    level: float | None = None,
    held_out: float = 0.25,
    match: Statistics | None = None,
    *,
    groups: Mapping[str, Any] | None = None,
    signs: Mapping[str, Any] | None = None,
    zeros: Mapping[str, Any] | None = None,
    frozen: Collection[str] | Mapping[str, Any] | None = None,
    information: bool = True,
    effort: float = 1.0,
    minutes: float | None = 30,
    out: PathLike | None = None,
    scheduler: Any = None,
    workers: int = 1,
) -> Any:
    """Draw the most random networks of this architecture that do this task, as an `Ensemble`.

    Every draw keeps each group of weights at the network's root mean square, its exact zeros, and
    its signs where they follow a rule. Their mean loss is the network's own.

    Args:
        network: Whatever `as_network` takes. A list or a dict of them gives one table, with a row
            for each.
        trials: `Trials`, or a task from which the network can make them. Many networks may have
            one each.
        level: The mean loss to hold instead. The network then need not be trained.
        held_out: The share of the trials that only scores the draws. Give 0 if the trials are all
            that the task has.
        match: Functions of the weights, in JAX and by name, to hold at the network's values.
        groups: By an array's name, how it splits into groups: ``"array"``, ``"rows"``,
            ``"columns"``, or an integer for each weight.
        signs, zeros: By an array's name, whether its signs or its exact zeros are kept: True,
            False, or one of those for each weight.
        frozen: The names of arrays that keep their values; or by name, True for each such weight.
        information: If false, nothing is cooled from random weights or heated. That saves more than
            half of the time, and still gives the draws and the tests.
        effort: Multiplies the length of every chain.
        minutes: After about this long you get what there is, which is not `ok`. The same call then
            goes on from there, as it does after Ctrl-C. None for no limit.
        out: A folder in which the chains are kept as they run, so that they also outlive the
            process. For many networks, each ensemble is saved there as it arrives.
        scheduler: A Dask client or its scheduler's address, to run the chains, or the networks.
        workers: For many networks, how many processes to use on this machine.
    """
    share = checks.scalar(held_out, "held_out")
    options = Options(
        seeds.as_int(seed),
        None if level is None else checks.positive(level, "level"),
        0.0 if share == 0 else checks.probability(share, "held_out"),
        checks.positive(effort, "effort"),
        bool(information),
        None if minutes is None else checks.positive(minutes, "minutes"),
    )
    if match is not None and not (
        isinstance(match, Mapping) and all(map(callable, match.values()))
    ):
        raise InputError("match must be a dict of names and functions of the weights.")
    how = options, Matched(match or {}), Overrides(groups, signs, zeros, frozen)
    if is_many(network):
        chains = None if scheduler else out  # a cluster's workers may not see the folder
        outcomes = run_many(
            partial(_question, how, chains),
            network,
            trials,
            kind="ensemble",
            revision=_REVISION,
            out=out,
            scheduler=scheduler,
            workers=workers,
            progress=progress,
        )
        return table_of(outcomes)
    if workers != 1:
        raise InputError("One network's chains use every core already. Leave workers out.")
    given = as_network(network)
    own = given.default_trials(trials)
    return _sample_one(*how, given, own, out=out, scheduler=scheduler, progress=progress)


def _question(how: How, out: PathLike | None, model: Any, trials: Any) -> Question:
    options, match, overrides = how
    network = as_network(model)
    own = network.default_trials(trials)
    return Question(
        network,
        own,
        partial(_sample_one, *how, network, own, out=out),
        options=[options._replace(minutes=None), overrides],
        functions=match,
        is_finished=_is_finished,
    )


def _is_finished(ensemble: Ensemble) -> bool:
    return bool(ensemble.settings["done"] == 1)


def _sample_one(
    options: Options,
    match: Statistics,
    overrides: Overrides,
    network: AnyNetwork,
    trials: Any,
    *,
    out: PathLike | None,
    scheduler: Any = None,
    progress: bool = False,
) -> Ensemble:
    started = time.monotonic()
    require_score(trials)
    labelled = as_labels(network, trials)
    subject = Subject.of(network, labelled or trials, options.held_out, match, overrides)
    level = options.level or subject.loss
    if level <= _RESOLVED * np.nanmean(np.asarray(subject.trials.targets) ** 2):
        raise InputError(
            f"A loss of {level:.3g} is below what single precision resolves, and an exact fit "
            "forces unlimited information. Give a level: the loss that counts as doing the task."
        )
    name = fingerprint([_REVISION, options[:-2], subject.potential, subject.probe])
    folder = None if out is None else checked_folder(out) / "chains" / name
    if folder:
        require_writable(folder / "walk.npz")
    with ExitStack() as stack:
        client = stack.enter_context(dask_client(scheduler)) if scheduler is not None else None
        bar = stack.enter_context(progress_bar(0, "Drawing with no task", " steps", progress))
        seconds = 60 * (options.minutes or math.inf)
        runner = Runner(
            subject.potential, subject.held, name, folder, client, seconds, started, bar
        )
        with runner.resuming():
            how = options.seed, options.effort, options.information
            solution = Plan(runner, subject.z, subject.loss, level, *how).solve()
            bar.set_description("Measuring the draws")
            settings = options._asdict() | {"match": list(match), "relabelled": bool(labelled)}
            settings["done"] = min(runner.done / runner.planned, 0.99) if runner.cut_short else 1
            return ensemble_of(subject, solution, settings)
