"""``maxent-ppl compare``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from ..errors import InputError
from . import options as o
from .output import Output, shows_progress

if TYPE_CHECKING:
    import pandas as pd

    from ..comparison.result import Comparison
    from ..task import Task


def _role(meaning: str) -> Any:
    return Option(metavar="ARRAY", help=f"In FILE: {meaning}.")


def compare(
    files: Annotated[
        list[Path] | None,
        Argument(metavar="[FILE]...", help="Your network; several files are an ensemble."),
    ] = None,
    contexts: o.Contexts = None,
    target: o.Target = None,
    match: Annotated[str, Option(help="realised, or task for the paper's way.")] = "realised",
    gains: Annotated[
        str | None,
        Option(help="binary, continuous or fixed; or the array in FILE that holds the gains."),
    ] = None,
    by: Annotated[
        str | None, Option(help="The contexts, from 0, that define populations, such as 0,1.")
    ] = None,
    split: Annotated[float | None, Option(help="The gain above which a neuron is on.")] = None,
    replicates: Annotated[int, Option(help="Of the bootstrap.")] = 199,
    surrogates: Annotated[int, Option(help="Surrogates and Gaussian controls to score.")] = 8,
    seed: o.Seed = 0,
    out: o.Out = None,
    progress: o.Progress = None,
    activation: Annotated[str | None, Option(help="relu, erf or tanh.")] = None,
    variance: Annotated[
        float | None,
        Option(help="Without FILE: of the initial weights and the prior. [default: 2]"),
    ] = None,
    networks: Annotated[int | None, Option(help="Without FILE: to train. [default: 3]")] = None,
    neurons: Annotated[int | None, Option(help="Without FILE: in each. [default: 5000]")] = None,
    posterior_neurons: Annotated[int | None, Option(help="Without FILE. [default: 200]")] = None,
    temperature: Annotated[float | None, Option(help="Without FILE. [default: 0.1]")] = None,
    draws: Annotated[int | None, Option(help="Without FILE: in a chain. [default: 1000]")] = None,
    output_weights: Annotated[str | None, _role("the readout w")] = None,
    input_weights: Annotated[str | None, _role("stimulus weights, such as 'wi[0:2]'")] = None,
    context_weights: Annotated[str | None, _role("the weights of the cues")] = None,
    biases: Annotated[str | None, _role("the biases")] = None,
    m: Annotated[str | None, _role("m of a rank-one recurrence m n'")] = None,
    n: Annotated[str | None, _role("n of that recurrence")] = None,
    recurrent: Annotated[str | None, _role("the rank-one matrix itself")] = None,
    cue_amplitude: Annotated[float | None, Option(help="The size of a cue. [default: 1]")] = None,
    divided_by_n: Annotated[
        bool | None,
        Option("--divided-by-n/--not-divided-by-n", help="Whether sums over neurons are means."),
    ] = None,
    neuron_axis: Annotated[int | None, Option(help="In square arrays: 0 or 1.")] = None,
    header_line: Annotated[int | None, Option(help="In a table: the line of the header.")] = None,
) -> None:
    """Compare networks with maximum entropy.

    With FILE, test your own network; without roles, this lists the file's arrays. Without FILE,
    train networks and sample the posterior. Writes report.html, and the numbers as .nc and .csv.
    """
    from ..comparison.null import GAINS

    reading = o.given(
        output_weights=output_weights,
        input_weights=input_weights,
        context_weights=context_weights,
        biases=biases,
        m=m,
        n=n,
        recurrent=recurrent,
        cue_amplitude=cue_amplitude,
        divided_by_n=divided_by_n,
        neuron_axis=neuron_axis,
        header_line=header_line,
        gains=gains if files and gains not in GAINS else None,
    )
    making = o.given(
        variance=variance,
        networks=networks,
        neurons=neurons,
        posterior_neurons=posterior_neurons,
        temperature=temperature,
        draws=draws,
    )
    if misplaced := list(making if files else reading):
        option = "--" + misplaced[0].replace("_", "-")
        raise InputError(f"{option} applies only {'without' if files else 'with'} a FILE.")
    test = o.given(
        match=match,
        gains=None if "gains" in reading else gains,
        by=by and o.numbers(by, "--by", int),
        split=split,
        replicates=replicates,
        surrogates=surrogates,
        seed=seed,
        progress=shows_progress(progress),
    )
    if files:
        task = None if contexts is None and target is None else o.task_of(contexts, target)
        _compare_files(files, task, reading | o.given(activation=activation), test, out)
    else:
        _compare_routes(o.task_of(contexts, target), activation or "relu", test, out, **making)


def _compare_files(
    files: list[Path], task: "Task | None", reading: dict, test: dict, out: Path | None
) -> None:
    from ..comparison.compare import compare
    from ..network import Network
    from ..readers.networks import read_network
    from ..reporting.comparisons import comparison_page
    from ..storage.netcdf import is_saved_result, load
    from ..task import input_selection

    output = Output(out, "report.html", "comparison.nc", "comparison.csv")
    sources: list[Any] = [
        load(file) if is_saved_result(file) and not reading else read_network(file, **reading)
        for file in files
    ]
    first = sources[0]
    if task is None and type(first) is Network and first.contexts == first.inputs:
        task = input_selection(first.contexts)
        print(f"Taking the task to be {task!r}. For another, give --target.\n")
    comparison = compare(sources if len(sources) > 1 else first, task, **test)
    print(comparison)
    if output:
        name = ", ".join(file.name for file in files[:3]) + ", …" * (len(files) > 3)
        page, table = comparison_page({name: comparison}), _numbers({name: comparison})
        output.write({"report.html": page, "comparison.nc": comparison, "comparison.csv": table})


def _compare_routes(
    task: "Task",
    activation: str,
    test: dict,
    out: Path | None,
    variance: float = 2.0,
    networks: int = 3,
    neurons: int = 5000,
    posterior_neurons: int = 200,
    temperature: float = 0.1,
    draws: int = 1000,
) -> None:
    from .. import checks
    from ..bayes.posterior import bayesian_posterior
    from ..comparison.compare import check_options, compare
    from ..populations import Grouping
    from ..reporting.comparisons import comparison_page
    from ..training.train import train

    check_options(test["match"], test["replicates"], test["surrogates"], test.get("gains", "auto"))
    Grouping.checked((task.contexts, task.inputs), test.get("by"), test.get("split", 0.5))
    checks.choice(activation, "activation", ("relu", "erf", "tanh"))
    for name, count in (("neurons", neurons), ("posterior_neurons", posterior_neurons)):
        checks.count(count, name, minimum=8)
    saved = [f"network-{number}.nc" for number in range(checks.count(networks, "networks"))]
    saved += ["posterior.nc", "comparison-trained.nc", "comparison-posterior.nc"]
    output = Output(out, "report.html", "comparison.csv", *saved)
    seed, progress = test["seed"], test["progress"]
    posterior = bayesian_posterior(
        task,
        posterior_neurons,
        variance,
        temperature,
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
        "Gradient descent": compare(trained, task, **test),
        "Bayes": compare(posterior, task, **test),
    }
    print("\n\n".join(f"{name}\n{comparison}" for name, comparison in comparisons.items()))
    if output:
        results = dict(zip(saved, [*trained, posterior, *comparisons.values()], strict=True))
        page, table = comparison_page(comparisons), _numbers(comparisons)
        output.write({"report.html": page, "comparison.csv": table, **results})
    if any(comparison.warnings for comparison in comparisons.values()):
        raise typer.Exit(o.NOT_CONVERGED)


def _numbers(comparisons: "dict[str, Comparison]") -> "pd.DataFrame":
    import pandas as pd

    tables = {
        name: pd.concat([one.table, one.structure]).assign(slope=one.slope, p_value=one.p_value)
        for name, one in comparisons.items()
    }
    return pd.concat(tables, names=["source"]).reset_index(level=0)
