"""``maxent-ppl compare``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..errors import InputError
from . import options as o
from .output import shows_progress


def _role(meaning: str) -> Any:
    return Option(metavar="ARRAY", help=f"In FILE: {meaning}.")


def compare(
    files: Annotated[
        list[Path] | None,
        Argument(metavar="FILE", help="Your network; several files are an ensemble."),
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
    inputs: Annotated[str | None, Option(help="The inputs, from 0, to report.")] = None,
    split: Annotated[float | None, Option(help="The gain above which a neuron is on.")] = None,
    replicates: Annotated[int, Option(help="Of the bootstrap.")] = 199,
    surrogates: Annotated[int, Option(help="Surrogates and Gaussian controls to score.")] = 4,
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
    from .studies import compare_files, compare_routes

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
        inputs=inputs and o.numbers(inputs, "--inputs", int),
        split=split,
        replicates=replicates,
        surrogates=surrogates,
        seed=seed,
        progress=shows_progress(progress),
    )
    if files:
        task = None if contexts is None and target is None else o.task_of(contexts, target)
        compare_files(files, task, reading | o.given(activation=activation), test, out)
    else:
        compare_routes(o.task_of(contexts, target), activation or "relu", test, out, **making)
