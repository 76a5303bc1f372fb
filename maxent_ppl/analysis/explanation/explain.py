"""`explain`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import overload

import pandas as pd

from maxent_ppl.files.roles.networks import candidates
from maxent_ppl.files.storage.atomic import PathLike
from maxent_ppl.jobs.job import Outcome
from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.live.equal import equal_plain
from maxent_ppl.nulls.many import Question, is_many, run_many, table_of
from maxent_ppl.nulls.nonlinear.solve import checked_tolerance
from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Forwarded, Unchecked, UserModel

from .result import Explanation
from .single import explain_one

Networks = Sequence[object] | Mapping[str, object]


@overload
def explain(  # type: ignore[overload-overlap]
    network: Networks,
    trials: Unchecked = ...,
    seed: seeds.Seed = ...,
    *,
    rank: int | None = ...,
    tolerance: float | None = ...,
    out: PathLike | None = ...,
    scheduler: Unchecked = ...,
    workers: int = ...,
    progress: bool = ...,
) -> pd.DataFrame: ...
@overload
def explain(
    network: object,
    trials: Unchecked = ...,
    seed: seeds.Seed = ...,
    *,
    rank: int | None = ...,
    tolerance: float | None = ...,
    progress: bool = ...,
) -> Explanation: ...
@limits.refusing_out_of_memory("This explanation", "Use fewer or shorter trials.")  # type: ignore[misc]
def explain(
    network: PlainNetwork | UserModel | Networks,
    trials: Unchecked = None,
    seed: seeds.Seed = 0,
    *,
    rank: int | None = None,
    tolerance: float | None = None,
    out: PathLike | None = None,
    scheduler: Unchecked = None,
    workers: int = 1,
    progress: bool = True,
) -> Explanation | pd.DataFrame:
    """How much of a network's structure does its function force, and how much is extra?

    It fits the maximum-entropy distribution of neurons that compute what this network computes on
    its trials. It tightens the fit until *surrogates*, which are networks of such neurons, perform
    as well as the original on held-out trials. It then measures the structure that is left over.

    The function includes whatever is peculiar to this network. For what the task alone forces, use
    `sample_ensemble`.

    Args:
        network: One layer of plain neurons, recurrent or not, or a live model that equals one. A
            list or a dict of them gives one table.
        trials: `Trials`, or a task from which the network can make them. Without targets, the
            network's own outputs are imitated. Many networks may have one each.
        rank: A recurrent network of rank above 6 is replaced by a low-rank *core*, and this is the
            core's rank. By default it is the lowest at which the core performs as well.
        tolerance: The relative squared error allowed in the function. By default it is the loosest
            at which surrogates perform as well. To compare networks, give them the same one.
        out, scheduler, workers: For many networks, as in `sweep`. Each explanation is saved under
            `out` as it arrives, and a rerun resumes.

    Returns:
        An `Explanation`, or for many networks a table with the `Explanation.summary` of each.

    Warns:
        MaxEntWarning: Before the fit starts, if the core performs worse than the network, or if its
            rank is above 6 and it has fewer than 16 neurons for each unit of rank. Such a run is
            slow and is rarely `ok`, so use `sample_ensemble`.

    Raises:
        InputError: If a single network fails its trials. The message has the likely causes.

    Notes:
        For a live model, it looks for an `RNN` or a `Layer` that is made of the model's weights,
        trying orientations, activations, forms and step sizes. It takes one only if its outputs
        match the model's, to a part in 10,000 of their spread on random probes and a part in 1,000
        on the trials. Otherwise it raises an error.

        It refuses an `RNN` with ``readout="unbiased-rates"`` or a `step_size` for each neuron,
        since it needs neurons that all answer the same signals.
    """
    seed = seeds.as_int(seed)
    if is_many(network):
        outcomes = explain_many(
            network,
            trials,
            seed=seed,
            rank=rank,
            tolerance=tolerance,
            out=out,
            scheduler=scheduler,
            workers=workers,
            progress=progress,
        )
        return table_of(outcomes)
    if out is not None or scheduler is not None or workers != 1:
        raise InputError(
            "out, scheduler and workers apply to a list of networks. Pass [network], or save the "
            "explanation with save."
        )
    rank, tolerance = _checked(rank, tolerance)
    plain = equal_plain(network, trials, candidates)
    return explain_one(plain, trials, seed=seed, rank=rank, tolerance=tolerance, progress=progress)


def explain_many(
    networks: UserModel,
    trials: Unchecked,
    *,
    seed: int,
    rank: int | None,
    tolerance: float | None,
    out: PathLike | None,
    **running: Forwarded,
) -> dict[Unchecked, Outcome]:
    """The outcome for each network, by its name or number. One failure stops no other network."""
    rank, tolerance = _checked(rank, tolerance)

    def ask(model: UserModel, task: Unchecked) -> Question:
        network = equal_plain(model, task, candidates)
        own = network.default_trials(task, seed)
        options: dict[str, Forwarded] = {"seed": seed, "rank": rank, "tolerance": tolerance}
        work = partial(explain_one, network, own, **options, progress=False)
        return Question(network, own, work, options)

    return run_many(ask, networks, trials, kind="explain", revision="0.4.4", out=out, **running)


def _checked(rank: int | None, tolerance: float | None) -> tuple[int | None, float | None]:
    rank = None if rank is None else checks.count(rank, "rank")
    return rank, None if tolerance is None else checked_tolerance(tolerance)
