"""`compare`, which tests whether a network has more structure than maximum entropy predicts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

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

from ..baselines import ScoredNetwork
from . import bootstrap, intervals, performance, tables
from .grouping import usable_grouping
from .null import GAINS, MATCHES, NullModel
from .result import Comparison
from .subjects import ComparedNetworks, subject_of

if TYPE_CHECKING:
    from .nonlinear_null import NonlinearNull

MIN_REPLICATES = 19  # the fewest that can give p = 0.05
MIN_COMPARED_NEURONS = 2 * MIN_NEURONS
_MAX_SURROGATE_CONTEXTS = 12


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
    """Test whether a network's weights have more structure than maximum entropy predicts.

    It fits the maximum-entropy distribution that has the network's weight variances and couplings,
    which are its linear responses to each input in each context. It then tests the network's
    statistics against those of networks drawn from that distribution.

    Args:
        source: A network, a list of independent networks, a recurrent network, or the result of
            `run_mcmc` or `bayesian_posterior`.
        task: The task that the network should perform. A trained network and an MCMC result record
            their own. For a recurrent network, the default is ``DecisionTask()``.
        match: What the distribution is fitted to. ``"realised"`` uses the network's own couplings
            and variances. ``"task"`` is the paper's method: it uses the task's couplings and the
            network's variances, with the input variances averaged if the task is symmetric.
            ``"nonlinear"`` does not linearise, but calls `solve_nonlinear` with the network's
            variances and its error on the task. It needs context weights.
        gains: The gains that the distribution allows: ``"binary"``, ``"continuous"``, or
            ``"fixed"`` at the network's own. ``"auto"`` chooses binary if the network's gains are
            binary, and fixed otherwise.
        by, split, inputs: How neurons are grouped into populations, as in `MaxEnt.populations`. By
            default the split is 1/2, or the median gain if 1/2 would leave one side nearly empty.
            If there are more than three inputs, the default is the two that the contexts in `by`
            use most.
        replicates: The number of networks drawn from the fit, for standard errors and p-values.
            With binary gains and ``match="realised"``, refitting each one sums over 2^K patterns
            for K contexts. Near 20 contexts the test then takes minutes, so use fewer replicates,
            or ``gains="fixed"``.
        surrogates: The number of surrogates, and of Gaussian controls, whose performance is scored.
            They are drawn only for a single network.

    Notes:
        What is tested, and where the intervals come from, depends on the source:

        - One network is tested directly. Its intervals come from resampling its neurons.
        - For a list of networks, each from its own seed, the mean departure of each from its own
          fit is tested. The intervals are Student's t intervals over the networks.
        - For a posterior, each of 100 draws is tested as one network, and the median p-value is
          reported. The intervals are quantiles over the draws.
        - For a result of `run_mcmc`, the draws are treated as neurons, after thinning them until
          they are nearly independent. The intervals come from resampling.
    """
    check_options(match, replicates, surrogates, gains)
    compared = subject_of(source)
    networks, first = compared.networks, compared.networks[0]
    seed = seeds.as_int(seed)
    checks.count(min(n.neurons for n in networks), "neurons", minimum=MIN_COMPARED_NEURONS)
    task = _checked_task(compared, task, match)
    null = _null_model(
        compared,
        task,
        match=match,
        gains=gains,
        seed=seed,
        progress=progress,
        replicates=replicates,
    )
    grouping, choices = usable_grouping(first, by, split, inputs)
    warnings = (
        *compared.warnings,
        *([] if task is None else _check_performance(compared, task, seed)),
    )

    maxent, measured = null.measure(compared, grouping)
    notes = [*compared.notes, *null.notes(maxent), *choices]
    if task is None:
        notes.append("No task was given, so nothing checks that the network performs one.")
    test = bootstrap.test_of(
        measured,
        independent=compared.kind != "posterior",
        replicates=replicates,
        seed=seed,
        progress=progress,
    )
    notes += test.notes
    moments = [network.population_moments(**vars(grouping)) for network in networks]
    ends = intervals.interval(compared, np.array([m.observed for m in measured]), grouping, seed)
    scores = psychometric = None
    if task is not None and len(networks) == 1:
        scored = _with_baselines(
            compared, lambda one, seed: null.surrogate(one, maxent, seed), surrogates, seed, notes
        )
        scores = performance.performance_table(scored, task, seed)
        if isinstance(task, DecisionTask):
            psychometric = performance.psychometric_table(scored, task, seed)
    settings = {
        "source": "compare",
        "subject": compared.kind,
        "networks": len(networks),
        "neurons": first.neurons,
        "activation": compared.original.activation,
        "match": match,
        "gains": null.gains,
        **vars(grouping),
        "interval": intervals.METHODS[compared.kind],
        "replicates": replicates,
        "surrogates": surrogates,
        "seed": seed,
        "task": repr(task),
    }
    return Comparison(
        maxent=maxent,
        network=first.linearize(),
        table=tables.population_table(moments, measured, ends, test),
        structure=tables.structure_table(measured, test),
        by_network=tables.by_network_table(moments[0], networks, measured),
        p_value=test.p_value,
        notes=tuple(notes),
        warnings=warnings,
        settings=Settings(settings),
        performance=scores,
        psychometric=psychometric,
        task=task.target if isinstance(task, DecisionTask) else task,
        no_p_value=test.reason,
    )


def check_options(match: str, replicates: int, surrogates: int, gains: str = "auto") -> None:
    """Validate the options. A command calls this before it spends time on training."""
    checks.choice(match, "match", MATCHES)
    checks.choice(gains, "gains", GAINS)
    checks.count(replicates, "replicates", minimum=MIN_REPLICATES, maximum=10**6)
    checks.count(surrogates, "surrogates", minimum=0, maximum=10**4)


def _null_model(
    compared: ComparedNetworks,
    task: Task | DecisionTask | None,
    *,
    match: str,
    gains: str,
    seed: int,
    progress: bool,
    replicates: int,
) -> "NullModel | NonlinearNull":
    if match == "nonlinear":
        from .nonlinear_null import NonlinearNull

        return NonlinearNull.chosen(
            compared, task, gains=gains, seed=seed, progress=progress, replicates=replicates
        )
    return NullModel.chosen(
        compared.networks, task if isinstance(task, Task) else None, match, gains
    )


def _checked_task(
    compared: ComparedNetworks, task: Task | DecisionTask | None, match: str
) -> Task | DecisionTask | None:
    original = compared.original
    if compared.kind == "rnn":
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
    if (task := compared.task if task is None else task) is not None:
        require_matching(require_task(task), original.contexts, original.inputs, "The network")
    return task


def _check_performance(
    compared: ComparedNetworks, task: Task | DecisionTask, seed: int
) -> list[str]:
    """Warn of the first network that fails its task, unless it comes from a posterior."""
    # A posterior misses its task on purpose, by an amount that its temperature sets.
    if (
        compared.kind == "posterior"
        or compared.original.settings.get("source") == "posterior_limit"
    ):
        return []
    members = compared.networks if compared.kind == "ensemble" else [compared.original]
    for number, member in enumerate(members):
        if complaint := performance.complaint(member, task, seed):
            if len(members) > 1:
                complaint = f"Network {number}: {complaint}"
            warn(complaint)
            return [complaint]
    return []


def _with_baselines(
    compared: ComparedNetworks,
    surrogate: performance.Redraw,
    surrogates: int,
    seed: int,
    notes: list[str],
) -> list[ScoredNetwork]:
    """Return the original with its baselines, or alone and with a note if none can be drawn."""
    if surrogates and compared.networks[0].contexts > _MAX_SURROGATE_CONTEXTS:
        notes.append("Surrogates are slow at this many contexts. Draw them with surrogate().")
        surrogates = 0
    try:
        return performance.redrawn(compared.original, surrogate, surrogates, seed)
    except (InputError, ConvergenceError) as error:
        notes.append(f"No surrogates could be drawn. {error}")
        return performance.redrawn(compared.original, surrogate, 0, seed)
