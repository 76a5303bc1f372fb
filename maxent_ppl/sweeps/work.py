"""Running one job. This is all that a worker does: it touches no file."""

import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import __version__
from ..comparison.bootstrap import mean_of_known, measure, statistics_of
from ..comparison.null import NullModel
from ..comparison.result import slope
from ..errors import ConvergenceError, InputError, MaxEntWarning, NoSolutionError
from ..network import Network
from ..populations import Grouping
from ..support.checks import Floats
from ..support.threads import one_blas_thread
from ..task import Task, input_selection
from .jobs import FAILED, METHODS, NO_SOLUTION, NOT_CONVERGED, OK, Job, Outcome

GROUPING = Grouping(by=(0, 1), split=(0.5, 0.5), inputs=(0, 1))
MATCHES = ("task", "realised")

# NumPyro's handler stack and Python's warning filters belong to the whole process.
_one_job_at_a_time = threading.Lock()


def run_job(job: Job) -> Outcome:
    """An error is returned, not raised, so that it stops no other job."""
    if job.version != __version__:
        return Outcome(
            FAILED,
            f"The worker has maxent-ppl {__version__}, and the sweep was started with "
            f"{job.version}. Install one version on both.",
        )
    with _one_job_at_a_time, one_blas_thread(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MaxEntWarning)
        try:
            function = METHODS[job.method].function
            outcome = _RUNNERS[job.method](function, input_selection(job.contexts), job.arguments)
        except NoSolutionError as error:
            outcome = Outcome(NO_SOLUTION, str(error))
        except Exception as error:
            outcome = Outcome.failure(error)
    said = [str(warning.message) for warning in caught if warning.category is MaxEntWarning]
    values = {name: np.asarray(value, float).tolist() for name, value in outcome.values.items()}
    return replace(outcome, message=" ".join([*said, outcome.message]).strip(), values=values)


def _maxent(solve: Callable[..., Any], task: Task, arguments: dict[str, Any]) -> Outcome:
    maxent = solve(task, **arguments)
    values = {
        **_moments(maxent.output_variance, maxent.input_variance, diagonal=1.0),
        **maxent.population_moments(**vars(GROUPING)).statistics(),
        "entropy": maxent.entropy,
    }
    return Outcome(OK, values=values)


def _train(train: Callable[..., Any], task: Task, arguments: dict[str, Any]) -> Outcome:
    network = train(task, **arguments, progress=False)
    values, notes = _against_maxent([network], task)
    values |= _moments(network.output_variance, network.input_variance, network.coupling.diagonal())
    values["test_error"] = network.test_error
    status = OK if network.converged else NOT_CONVERGED
    return Outcome(status, " ".join(notes), values, network)


def _posterior(sample: Callable[..., Any], task: Task, arguments: dict[str, Any]) -> Outcome:
    from ..comparison.subjects import spaced_networks
    from ..diagnostics.diagnose import diagnose
    from ..support.fits import neurons_of

    fit = sample(task, **arguments, progress=False)
    diagnosis = diagnose(fit)
    neurons = neurons_of(fit)
    assert neurons is not None
    w, I, D = neurons
    values, notes = _against_maxent(spaced_networks(w, I, D), task)
    output, inputs, coupling = (
        fit["posterior"][name].mean(("chain", "draw")).values
        for name in ("output_variance", "input_variance", "coupling")
    )
    values |= _moments(output, inputs, coupling.diagonal())
    values["r_hat"] = diagnosis.table["r_hat"].max()
    status = OK if diagnosis.ok else NOT_CONVERGED
    return Outcome(status, " ".join([*diagnosis.problems, *notes]), values)


_RUNNERS = {"maxent": _maxent, "train": _train, "posterior": _posterior}


def _moments(output: float, inputs: Floats, diagonal: Floats | float) -> dict[str, Any]:
    return {
        "output_variance": output,
        "input_variance": inputs.mean(),
        "weight_scale": np.sqrt(output * inputs.mean()),
        "coupling": np.mean(diagonal),
    }


def _against_maxent(networks: Sequence[Network], task: Task) -> tuple[dict[str, Any], list[str]]:
    """The statistics, predictions and slopes of `compare`, and why any of them is missing."""
    moments = [network.population_moments(**vars(GROUPING)) for network in networks]
    names, each = list(moments[0].statistics()), np.array([statistics_of(m) for m in moments])
    observed, notes = mean_of_known(each), []
    predicted = np.full((len(MATCHES), *observed.shape), np.nan)
    for row, match in zip(predicted, MATCHES, strict=True):
        null = NullModel.chosen(networks, task, match, "auto")
        try:
            fitted = np.array([measure(network, null, GROUPING).predicted for network in networks])
        except (InputError, ConvergenceError) as error:
            notes.append(f"There is no prediction for match {match!r}. {error}")
        else:
            row[:] = mean_of_known(np.where(np.isfinite(each), fitted, np.nan))
    values: dict[str, Any] = dict(zip(names, observed, strict=True))
    values |= {f"predicted_{name}": predicted[:, i] for i, name in enumerate(names)}
    with_w = [name.startswith("corr_w_") for name in names]
    values["slope"] = [slope(row[with_w], observed[with_w]) for row in predicted]
    return values, notes
