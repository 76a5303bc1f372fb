"""`explain`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, overload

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

from .result import Explanation
from .single import explain_one

Networks = Sequence[PlainNetwork] | Mapping[str, PlainNetwork]


@overload
def explain(network: PlainNetwork, trials: Any = ..., seed: Any = ..., **_: Any) -> Explanation: ...
@overload
def explain(network: Networks, trials: Any = ..., seed: Any = ..., **_: Any) -> pd.DataFrame: ...
@limits.refusing_out_of_memory("This explanation", "Use fewer or shorter trials.")  # type: ignore[misc]
def explain(
    network: PlainNetwork | Networks,
    trials: Any = None,
    seed: seeds.Seed = 0,
    *,
    rank: int | None = None,
    tolerance: float | None = None,
    out: PathLike | None = None,
    scheduler: Any = None,
    workers: int = 1,
    progress: bool = True,
) -> Explanation | pd.DataFrame:
    """How much of a network's structure does its function force, and how much is extra?

    It fits the most random neurons that compute what this network computes on its trials, tightens
    the fit until networks of such neurons perform as well on other trials, and measures what is
    left. The function includes whatever is peculiar to this network; for what the task alone
    forces, use `sample_ensemble`.

    Args:
        network: One layer of plain neurons, recurrent or not, or a live model that equals one. A
            list or a dict of them gives one table.
        trials: `Trials`, or a task from which the network can make them. Without targets, the
            network's own outputs are imitated. Many networks may have one each.
        rank: That of a recurrent network's core. By default it is the lowest that performs as well.
        tolerance: The relative squared error allowed in the function. By default it is the loosest
            at which surrogates perform as well. To compare networks, give them the same one.
        out, scheduler, workers: For many networks, as in `sweep`. Each explanation is saved under
            `out` as it arrives, and a rerun resumes.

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
        running = {"scheduler": scheduler, "workers": workers, "progress": progress}
        return table_of(explain_many(network, trials, seed, rank, tolerance, out, **running))
    if out is not None or scheduler is not None or workers != 1:
        raise InputError(
            "out, scheduler and workers apply to a list of networks. Pass [network], or save the "
            "explanation with save."
        )
    options = _checked(rank, tolerance)
    return explain_one(equal_plain(network, trials, candidates), trials, seed, *options, progress)


def explain_many(
    networks: Any,
    trials: Any,
    seed: int,
    rank: int | None,
    tolerance: float | None,
    out: PathLike | None,
    **running: Any,
) -> dict[Any, Outcome]:
    """One network's failure stops no other."""
    rank, tolerance = _checked(rank, tolerance)

    def ask(model: Any, task: Any) -> Question:
        network = equal_plain(model, task, candidates)
        own = network.default_trials(task, seed)
        work = partial(explain_one, network, own, seed, rank, tolerance, progress=False)
        return Question(network, own, work, {"seed": seed, "rank": rank, "tolerance": tolerance})

    return run_many(ask, networks, trials, kind="explain", revision="0.3.0", out=out, **running)


def _checked(rank: int | None, tolerance: float | None) -> tuple[int | None, float | None]:
    rank = None if rank is None else checks.count(rank, "rank")
    return rank, None if tolerance is None else checked_tolerance(tolerance)
