"""The jobs of a sweep. Each calls one public function on input selection, and measures it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import maxent_ppl
from maxent_ppl.jobs.job import NOT_CONVERGED, OK, Job, Outcome
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.support import limits
from maxent_ppl.support.errors import ConvergenceError, InputError
from maxent_ppl.support.types import Floats, JsonValue, Options
from maxent_ppl.tasks.task import Task, input_selection

from ..comparison.bootstrap import mean_of_known, measure, statistics_of
from ..comparison.null import NullModel
from ..comparison.result import slope

GROUPING = Grouping(by=(0, 1), split=(0.5, 0.5), inputs=(0, 1))
MATCHES = ("task", "realised")
_NOT_SWEPT = ("task", "trials", "callback", "progress")


class Method(NamedTuple):
    """One of the methods that a sweep can run.

    Attributes:
        name: The name of its public function.
        variance: The name of the argument by which that function takes the swept variance.
        run: Calls the function on a task with the given arguments, and measures the result.
        revision: The `Job.revision` of its jobs.
    """

    name: str
    variance: str
    run: Callable[[Task, Options], Outcome]
    revision: str

    @property
    def defaults(self) -> Options:
        # Looking the function up by name delays its import, and that of JAX, until it is needed.
        parameters = inspect.signature(getattr(maxent_ppl, self.name)).parameters.values()
        return {p.name: p.default for p in parameters if p.name not in _NOT_SWEPT}


def job_at(
    method: str, contexts: int, variance: float, seed: int, settings: Mapping[str, JsonValue]
) -> Job:
    """The job at one grid point. A method that takes no seed has one job for all seeds."""
    arguments = {**settings, METHODS[method].variance: variance}
    label = f"{method}-K{contexts}-variance{variance:g}"
    if "seed" in arguments:
        arguments["seed"] = seed
        label += f"-seed{seed}"
    key = {"method": method, "contexts": contexts, "arguments": arguments}
    return Job(
        key, label, partial(_run, method, contexts, arguments), revision=METHODS[method].revision
    )


def _run(method: str, contexts: int, arguments: Options) -> Outcome:
    return METHODS[method].run(input_selection(contexts), arguments)


def _maxent(task: Task, arguments: Options) -> Outcome:
    maxent = maxent_ppl.solve(task, **arguments)
    values = {
        **_moments(maxent.output_variance, maxent.input_variance, diagonal=1.0),
        **maxent.population_moments(**vars(GROUPING)).statistics(),
        "entropy": maxent.entropy,
    }
    return Outcome(OK, values=values)


def _train(task: Task, arguments: Options) -> Outcome:
    network = maxent_ppl.train(task, **arguments, progress=False)
    values, notes = _against_maxent([network], task)
    values |= _moments(network.output_variance, network.input_variance, network.coupling.diagonal())
    values["test_error"] = network.test_error
    status = OK if network.converged else NOT_CONVERGED
    return Outcome(status, " ".join(notes), values, network)


def _posterior(task: Task, arguments: Options) -> Outcome:
    from maxent_ppl.nulls.fits import neurons_of

    from ..comparison.subjects import spaced_networks
    from ..diagnostics.diagnose import diagnose

    fit = maxent_ppl.bayesian_posterior(task, **arguments, progress=False)
    diagnosis = diagnose(fit)
    neurons = neurons_of(fit)
    assert neurons is not None
    w, I, D = neurons
    values, notes = _against_maxent(spaced_networks(w, I, D), task)
    output, inputs, coupling = (
        fit.children["posterior"].dataset[name].mean(("chain", "draw")).values
        for name in ("output_variance", "input_variance", "coupling")
    )
    values |= _moments(output, inputs, coupling.diagonal())
    values["r_hat"] = diagnosis.table["r_hat"].max()
    status = OK if diagnosis.ok else NOT_CONVERGED
    return Outcome(status, " ".join([*diagnosis.problems, *notes]), values)


METHODS = {
    "maxent": Method("solve", "variance", _maxent, "0.1.0"),
    "train": Method("train", "init_variance", _train, "0.1.0"),
    "posterior": Method("bayesian_posterior", "prior_variance", _posterior, "0.1.0"),
}


def _moments(
    output: float | Floats, inputs: Floats, diagonal: Floats | float
) -> dict[str, ArrayLike]:
    return {
        "output_variance": output,
        "input_variance": inputs.mean(),
        "weight_scale": np.sqrt(output * inputs.mean()),
        "coupling": np.mean(diagonal),
    }


def _against_maxent(
    networks: Sequence[Network], task: Task
) -> tuple[dict[str, ArrayLike], list[str]]:
    """Measure the statistics, predictions and slopes of `compare`, noting any that fail."""
    moments = [network.population_moments(**vars(GROUPING)) for network in networks]
    names, each = list(moments[0].statistics()), np.array([statistics_of(m) for m in moments])
    observed, notes = mean_of_known(each), []
    predicted = np.full((len(MATCHES), *observed.shape), np.nan)
    for row, match in zip(predicted, MATCHES, strict=True):
        null = NullModel.chosen(networks, task, match, "auto")
        try:
            fitted = np.array([measure(network, null, GROUPING).predicted for network in networks])
        except (InputError, ConvergenceError) as error:
            if limits.ran_out_of_memory(error):  # the job then fails, and a rerun tries it again
                raise
            notes.append(f"There is no prediction for match {match!r}. {error}")
        else:
            row[:] = mean_of_known(np.where(np.isfinite(each), fitted, np.nan))
    values: dict[str, ArrayLike] = dict(zip(names, observed, strict=True))
    values |= {f"predicted_{name}": predicted[:, i] for i, name in enumerate(names)}
    with_w = [name.startswith("corr_w_") for name in names]
    values["slope"] = [slope(row[with_w], observed[with_w]) for row in predicted]
    return values, notes
