"""The two modes of ``maxent-ppl compare``: with the user's files, and with networks it makes."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import typer

from maxent_ppl.analysis.comparison.compare import MIN_COMPARED_NEURONS, check_options, compare
from maxent_ppl.analysis.comparison.null import GAINS, require_gains
from maxent_ppl.analysis.comparison.result import Comparison
from maxent_ppl.analysis.comparison.wording import likeness
from maxent_ppl.files.roles.networks import read_network
from maxent_ppl.files.roles.troubleshoot import as_flags
from maxent_ppl.files.storage.netcdf import is_saved_result, load
from maxent_ppl.networks.contextual import ContextNetwork
from maxent_ppl.networks.interface import AnyNetwork, PlainNetwork, require_plain
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.support import checks
from maxent_ppl.support.activations import GAIN_ACTIVATIONS
from maxent_ppl.support.errors import ConvergenceError, InputError
from maxent_ppl.support.types import Options, Unchecked
from maxent_ppl.tasks.task import Task, input_selection
from maxent_ppl.views.reports.comparisons import comparison_page

from . import options as o
from .output import Output, say

_INFINITE_WIDTH = "Bayes at infinite width"
_MAX_COUPLINGS = 16  # with more, the non-linear limit takes longer than everything else


def compare_files(
    files: list[Path], task: Task | None, reading: Options, comparing: Options, out: Path | None
) -> None:
    """Test the networks in `files`.

    Args:
        reading: Options for `read_network`.
        comparing: Options for `compare`.
    """
    output = Output(out, "report.html", "comparison.nc", "comparison.csv")
    if any(map(is_saved_result, files)):  # then --gains cannot name an array
        checks.choice(reading.get("gains", "auto"), "gains", GAINS)
    sources: list[Unchecked] = [
        load(file) if is_saved_result(file) and not reading else read_network(file, **reading)
        for file in files
    ]
    for file, source in zip(files, sources, strict=True):
        if isinstance(source, AnyNetwork) and not isinstance(source, ContextNetwork):
            raise InputError(_for_explain(file, require_plain(source), reading))
    first = sources[0]
    if task is None and type(first) is Network and first.contexts == first.inputs:
        task = input_selection(first.contexts)
        say(f"Taking the task to be {task!r}. For another, give --target.\n")
    comparison = compare(sources if len(sources) > 1 else first, task, **comparing)
    say(comparison)
    if output:
        name = ", ".join(file.name for file in files[:3]) + ", …" * (len(files) > 3)
        page, table = comparison_page({name: comparison}), _combined_table({name: comparison})
        output.write({"report.html": page, "comparison.nc": comparison, "comparison.csv": table})


def _for_explain(file: Path, network: PlainNetwork, reading: Options) -> str:
    """The message for a network that only `explain` takes, with the command to run."""
    command = f"maxent-ppl explain {shlex.quote(str(file))} --trials TRIALS {as_flags(reading)}"
    message = (
        f"{file} gives {network!r}, but compare takes only networks with context weights, one "
        "output, relu, erf or tanh, and a rank of at most one. Use explain, with the network's "
        f"own trials:\n  {command.strip()}"
    )
    if reading and "context_weights" not in reading and network.rank <= 1:
        message += "\nOr, if some of its inputs are cues, give theirs apart as --context-weights."
    return message


def compare_training_with_posterior(
    task: Task,
    activation: str,
    comparing: Options,
    out: Path | None,
    *,
    variance: float = 2.0,
    networks: int = 3,
    neurons: int = 5000,
    posterior_neurons: int = 200,
    temperature: float = 0.1,
    draws: int = 1000,
) -> None:
    """Train networks and sample the posterior, and test both.

    `comparing` is passed to `compare`.
    """
    from maxent_ppl.networks.training.train import train
    from maxent_ppl.nulls.posterior.finite import bayesian_posterior

    check_options(
        comparing["match"],
        comparing["replicates"],
        comparing["surrogates"],
        comparing.get("gains", "auto"),
    )
    Grouping.checked(
        (task.contexts, task.inputs),
        comparing.get("by"),
        comparing.get("split", 0.5),
        comparing.get("inputs"),
    )
    checks.choice(activation, "activation", GAIN_ACTIVATIONS)
    require_gains(comparing.get("gains", "auto"), activation == "relu", comparing["match"])
    for name, count in (("neurons", neurons), ("posterior_neurons", posterior_neurons)):
        checks.count(count, name, minimum=MIN_COMPARED_NEURONS)
    saved = [f"network-{number}.nc" for number in range(checks.count(networks, "networks"))]
    saved += ["posterior.nc", "comparison-trained.nc", "comparison-posterior.nc"]
    output = Output(out, "report.html", "comparison.csv", *saved)
    extra = Output(out, "comparison-limit.nc")
    seed, progress = comparing["seed"], comparing["progress"]
    posterior = bayesian_posterior(
        task,
        neurons=posterior_neurons,
        prior_variance=variance,
        temperature=temperature,
        network=activation if comparing["match"] == "nonlinear" else "gain-modulated",
        gains="binary" if activation == "relu" else "continuous",
        seed=seed,
        draws=draws,
        progress=progress,
    )
    trained = [
        train(task, neurons, variance, activation, seed + number, progress=progress)
        for number in range(networks)
    ]
    comparisons = {
        "Gradient descent": compare(trained, task, **comparing),
        "Bayes": compare(posterior, task, **comparing),
    }
    limit = _compare_infinite_width(trained, task, variance, temperature, comparing)
    first, second = comparisons.items()
    shown = dict([first, *([(_INFINITE_WIDTH, limit)] if limit else []), second])
    say("\n\n".join([*(f"{name}\n{one}" for name, one in shown.items()), *likeness(shown)]))
    if output:
        results = dict(zip(saved, [*trained, posterior, *comparisons.values()], strict=True))
        results |= {
            "report.html": comparison_page(shown),
            "comparison.csv": _combined_table(comparisons),
        }
        if limit:
            output.paths |= extra.paths
        output.write({**results, "comparison-limit.nc": limit})
    if any(comparison.warnings for comparison in comparisons.values()):
        raise typer.Exit(o.NOT_CONVERGED)


def _compare_infinite_width(
    trained: Sequence[Network], task: Task, variance: float, temperature: float, comparing: Options
) -> Comparison | None:
    """Test networks drawn from the infinite-width posterior, to set beside the trained ones.

    They match the trained networks in number, size and activation.
    """
    from maxent_ppl.nulls.posterior.limit import posterior_limit

    if task.contexts * task.inputs > _MAX_COUPLINGS:
        say("The non-linear posterior is left out: it is slow for a task of this size.\n")
        return None
    seed, activation = comparing["seed"], str(trained[0].activation)
    settings = {"source": "posterior_limit", "prior_variance": variance, "temperature": temperature}
    try:
        limit = posterior_limit(
            task,
            variance,
            temperature,
            network=activation,
            seed=seed,
            progress=comparing["progress"],
        )
        drawn = [
            limit.sample_network(one.neurons, seed + number, pinned=True)
            for number, one in enumerate(trained)
        ]
        labelled = [one.with_neurons(one.as_layer(), settings) for one in drawn]
        return compare(labelled, task, **comparing)
    except (InputError, ConvergenceError) as error:
        say(f"The non-linear posterior is left out. {error}\n")
        return None


def _combined_table(comparisons: dict[str, Comparison]) -> pd.DataFrame:
    tables = {
        name: pd.concat([one.table, one.structure]).assign(slope=one.slope, p_value=one.p_value)
        for name, one in comparisons.items()
    }
    return pd.concat(tables, names=["source"]).reset_index(level=0)
