"""`compare`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import MIN_NEURONS, Indices
from maxent_ppl.support import checks, limits, seeds
from maxent_ppl.support.errors import ConvergenceError, InputError, warn
from maxent_ppl.support.results import Settings
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.tasks.decision import DecisionTask
from maxent_ppl.tasks.task import Task, require_matching, require_task

from ..contenders import Contender
from . import bootstrap, intervals, performance, tables
from .grouping import usable_grouping
from .null import GAINS, MATCHES, NullModel
from .result import Comparison
from .subjects import Subject, subject_of

if TYPE_CHECKING:
    from .nonlinear_null import NonlinearNull

MIN_REPLICATES = 19  # the fewest that can give p = 0.05
MIN_COMPARED_NEURONS = 2 * MIN_NEURONS
_SURROGATE_CONTEXTS = 12


@one_blas_thread()
@limits.refusing_out_of_memory("This comparison", "Use fewer replicates or neurons.")
def compare(
    source: PlainNetwork | Sequence[Network] | xr.DataTree,
    task: Task | DecisionTask | None = None,
    match: str = "realised",
    seed: seeds.Seed = 0,
    *,
    gains: str = "auto",
    by: Indices = None,
    split: ArrayLike | None = None,
    inputs: Indices = None,
    replicates: int = 199,
    surrogates: int = 4,
    progress: bool = True,
) -> Comparison:
    """Does a network have more structure than maximum entropy gives it?

    Args:
        source: A network, a list of independent networks, a recurrent network, or a fit.
        task: What it should do. A trained network and a fit know theirs, and a recurrent network
            is given the default `DecisionTask`.
        match: ``"realised"`` solves at the network's own couplings and variances. ``"task"`` is the
            paper's way: at the task's couplings and the network's variances, with one mean input
            variance if the task is symmetric. ``"nonlinear"`` does not linearise: it is
            `solve_nonlinear` at the network's variances and its error, and needs context weights.
        gains: ``"binary"``, ``"continuous"``, or ``"fixed"`` at the network's own. ``"auto"`` is
            binary for binary gains and fixed for others.
        by, split, inputs: As in `MaxEnt.populations`. By default the split is 1/2, or the median
            gain if that would leave a side nearly empty; and of more than three inputs, the two
            that the contexts in `by` use most are reported.
        replicates: Networks drawn from the fit, for standard errors and p-values. With binary gains
            and ``match="realised"`` each refit sums over 2^K patterns, so near 20 contexts the test
            takes minutes; use fewer, or ``gains="fixed"``.
        surrogates: How many surrogates and Gaussian controls of a single network to score.

    Notes:
        What is tested, and where the intervals come from, depends on the source:

        - One network is tested itself. Its intervals come from resampling its neurons.
        - Of a list of networks, each from its own seed, the mean is tested, with each against its
          own fit. The intervals are Student's t over them.
        - Of a posterior, each of 100 draws is tested as one network, and the p-value is the median.
          The intervals are quantiles over the draws.
        - The draws of a fit from `run_mcmc` are taken as neurons, thinned to near independence. The
          intervals come from resampling.
    """
    check_options(match, replicates, surrogates, gains)
    subject = subject_of(source)
    networks, first = subject.networks, subject.networks[0]
    seed = seeds.as_int(seed)
    checks.count(min(n.neurons for n in networks), "neurons", minimum=MIN_COMPARED_NEURONS)
    task = _checked_task(subject, task, match)
    null = _null_model(subject, task, match, gains, seed, progress, replicates)
    grouping, choices = usable_grouping(first, by, split, inputs)
    warnings = (
        *subject.warnings,
        *([] if task is None else _check_performance(subject, task, seed)),
    )

    maxent, measured = null.measure(subject, grouping)
    notes = [*subject.notes, *null.notes(maxent), *choices]
    if task is None:
        notes.append("No task was given, so nothing checks that the network performs one.")
    test = bootstrap.test_of(measured, subject.kind != "posterior", replicates, seed, progress)
    notes += test.notes
    moments = [network.population_moments(**vars(grouping)) for network in networks]
    ends = intervals.interval(subject, np.array([m.observed for m in measured]), grouping, seed)
    scores = psychometric = None
    if task is not None and len(networks) == 1:
        contenders = _contenders(
            subject, lambda one, seed: null.surrogate(one, maxent, seed), surrogates, seed, notes
        )
        scores = performance.performance_table(contenders, task, seed)
        if isinstance(task, DecisionTask):
            psychometric = performance.psychometric_table(contenders, task, seed)
    settings = {
        "source": "compare",
        "subject": subject.kind,
        "networks": len(networks),
        "neurons": first.neurons,
        "activation": subject.original.activation,
        "match": match,
        "gains": null.gains,
        **vars(grouping),
        "interval": intervals.METHODS[subject.kind],
        "replicates": replicates,
        "surrogates": surrogates,
        "seed": seed,
        "task": repr(task),
    }
    return Comparison(
        maxent,
        first.linearize(),
        tables.population_table(moments, measured, ends, test),
        tables.structure_table(measured, test),
        tables.by_network_table(moments[0], networks, measured),
        test.p_value,
        tuple(notes),
        warnings,
        Settings(settings),
        scores,
        psychometric,
        task.target if isinstance(task, DecisionTask) else task,
        test.reason,
    )


def check_options(match: str, replicates: int, surrogates: int, gains: str = "auto") -> None:
    """Separate, so that a command can refuse them before it trains anything."""
    checks.choice(match, "match", MATCHES)
    checks.choice(gains, "gains", GAINS)
    checks.count(replicates, "replicates", minimum=MIN_REPLICATES, maximum=10**6)
    checks.count(surrogates, "surrogates", minimum=0, maximum=10**4)


def _null_model(
    subject: Subject, task: Any, match: str, gains: str, seed: int, progress: bool, replicates: int
) -> "NullModel | NonlinearNull":
    if match == "nonlinear":
        from .nonlinear_null import NonlinearNull

        return NonlinearNull.chosen(subject, task, gains, seed, progress, replicates)
    return NullModel.chosen(
        subject.networks, task if isinstance(task, Task) else None, match, gains
    )


def _checked_task(
    subject: Subject, task: Task | DecisionTask | None, match: str
) -> Task | DecisionTask | None:
    original = subject.original
    if subject.kind == "rnn":
        if match == "task":
            raise InputError(
                "A decision task fixes the signs of a recurrent network's couplings, not their "
                "sizes. Use match 'realised'."
            )
        if task is None and original.contexts != original.inputs:
            return None
        task = task if isinstance(task, DecisionTask) else DecisionTask(target=task)
        task.target_for(original.contexts, original.inputs)
        return task
    if (task := subject.task if task is None else task) is not None:
        require_matching(require_task(task), original.contexts, original.inputs, "The network")
    return task


def _check_performance(subject: Subject, task: Task | DecisionTask, seed: int) -> list[str]:
    """Warn of the first network that fails its task. A posterior misses it by its temperature."""
    if subject.kind == "posterior" or subject.original.settings.get("source") == "posterior_limit":
        return []
    members = subject.networks if subject.kind == "ensemble" else [subject.original]
    for number, member in enumerate(members):
        if complaint := performance.complaint(member, task, seed):
            warn(complaint := f"Network {number}: " * (len(members) > 1) + complaint)
            return [complaint]
    return []


def _contenders(
    subject: Subject,
    surrogate: Callable[[Any, Any], Any],
    surrogates: int,
    seed: int,
    notes: list[str],
) -> list[Contender]:
    """Only the original, and a note, if surrogates cannot be drawn."""
    if surrogates and subject.networks[0].contexts > _SURROGATE_CONTEXTS:
        notes.append("Surrogates are slow at this many contexts. Draw them with surrogate().")
        surrogates = 0
    try:
        return performance.redrawn(subject.original, surrogate, surrogates, seed)
    except (InputError, ConvergenceError) as error:
        notes.append(f"No surrogates could be drawn. {error}")
        return performance.redrawn(subject.original, surrogate, 0, seed)
