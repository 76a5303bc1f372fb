"""``maxent-ppl compare``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maxent_ppl.support.errors import InputError

from . import options as o
from . import roles
from .output import shows_progress

_ForExplain = Annotated[str | None, Option(hidden=True)]  # taken only to say where it belongs


def compare(
    files: Annotated[
        list[Path] | None,
        Argument(metavar="FILE", help="Your network; several files are an ensemble."),
    ] = None,
    contexts: o.Contexts = None,
    target: o.Target = None,
    match: Annotated[
        str,
        Option(help="realised; task for the paper's way; or nonlinear, which does not linearise."),
    ] = "realised",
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
    output_weights: roles.OutputWeights = None,
    input_weights: roles.InputWeights = None,
    context_weights: roles.ContextWeights = None,
    biases: roles.Biases = None,
    m: roles.M = None,
    n: roles.N = None,
    recurrent: roles.Recurrent = None,
    cue_amplitude: roles.CueAmplitude = None,
    divided_by_n: roles.DividedByN = None,
    neuron_axis: roles.NeuronAxis = None,
    header_line: roles.HeaderLine = None,
    trials: _ForExplain = None,
    output_biases: _ForExplain = None,
    initial_state: _ForExplain = None,
    form: _ForExplain = None,
    readout: _ForExplain = None,
    step_size: _ForExplain = None,
    noise: _ForExplain = None,
) -> None:
    """Compare networks with maximum entropy.

    With FILE, test your own network; without roles, this lists the file's arrays. Without FILE,
    train networks and sample the posterior. Writes report.html, and the numbers as .nc and .csv.
    For a higher rank, other dynamics or another task, use explain.
    """
    from maxent_ppl.analysis.comparison.null import GAINS
    from maxent_ppl.analysis.comparison.subjects import USE_EXPLAIN

    from .studies import compare_files, compare_routes

    if any((trials, output_biases, initial_state, form, readout, step_size, noise)):
        raise InputError(
            f"compare has its own trials and dynamics, and takes no options for them. {USE_EXPLAIN}"
        )
    reading = roles.reading(locals() | {"activation": None, "gains": None})
    if files and gains is not None and gains not in GAINS:
        reading["gains"] = gains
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
