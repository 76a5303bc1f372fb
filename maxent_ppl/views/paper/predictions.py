"""Jobs that predict a trained network from its task, its variances and its error alone."""

from functools import partial

import numpy as np
import pandas as pd

from maxent_ppl.analysis.sweeps.work import GROUPING, MATCHES
from maxent_ppl.jobs.job import OK, Job, Outcome
from maxent_ppl.networks.training.result import TrainedNetwork
from maxent_ppl.support.types import Forwarded
from maxent_ppl.tasks.task import input_selection

from .layout import STATISTICS

_NAMES = ("coupling", *STATISTICS)
_OF_THE_FIT = ("coupling_error", "information", "information_error", "bound_matters")
COLUMNS = [
    *("variance", "seed", "population", "test_error", *_NAMES),
    *(f"{model}_{name}" for model in ("paper", "nonlinear") for name in _NAMES),
    *(f"nonlinear_{name}" for name in _OF_THE_FIT),
]


def prediction_job(network: TrainedNetwork, particles: int | None) -> Job:
    """Return a job that runs `solve_nonlinear` for a network trained on input selection."""
    assert network.context_weights is not None
    arguments = {
        "activation": network.activation,
        "output_variance": network.output_variance,
        "input_variance": float(network.input_variance.mean()),
        "context_variance": float(np.mean(network.context_weights**2)),
        "tolerance": network.test_error,
        "seed": network.settings["seed"],
        "particles": particles,
    }
    K, variance = network.contexts, network.settings["init_variance"]
    key = {"method": "nonlinear", "contexts": K, "arguments": arguments}
    label = f"nonlinear-K{K}-variance{variance:g}-seed{arguments['seed']}"
    return Job(key, label, partial(_predict, K, arguments), revision="0.2.0")


def _predict(contexts: int, arguments: dict[str, Forwarded]) -> Outcome:
    from maxent_ppl.nulls.nonlinear.solve import solve_nonlinear

    maxent = solve_nonlinear(input_selection(contexts), **arguments, progress=False)
    values = {
        **maxent.population_moments(**vars(GROUPING)).statistics(),
        "coupling": maxent.coupling.diagonal().mean(),
        "coupling_error": maxent.coupling_error.diagonal().mean(),
        "information": maxent.information,
        "information_error": maxent.information_error,
        "bound_matters": maxent.bound_matters,
    }
    return Outcome(OK, values=values)


def prediction_rows(trained: Outcome, predicted: Outcome) -> pd.DataFrame:
    """Tabulate a network's statistics by population, beside each model's predictions."""
    own, settings = trained.values, trained.result.settings
    columns = {"variance": settings["init_variance"], "seed": settings["seed"]}
    columns |= {name: own[name] for name in ("test_error", *_NAMES)}
    columns["paper_coupling"] = 1.0  # the task's, which is what the paper constrains
    for name in STATISTICS:
        columns[f"paper_{name}"] = own[f"predicted_{name}"][MATCHES.index("task")]
    for name in (*_NAMES, *_OF_THE_FIT):
        columns[f"nonlinear_{name}"] = predicted.values[name]
    return pd.DataFrame({"population": GROUPING.labels, **columns})[COLUMNS]
