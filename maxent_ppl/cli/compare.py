"""``maxent-ppl compare``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from maxent_ppl.support.errors import InputError

from . import options as o
from . import roles
from .output import shows_progress

_READ = (
    *("output_weights", "input_weights", "context_weights", "biases", "m", "n", "recurrent"),
    *("cue_amplitude", "divided_by_n", "neuron_axis", "header_line", "layers"),
)
_NOT_READ = ("trials", "output_biases", "initial_state", "form", "readout", "step_size", "noise")
_Reading = Annotated[dict[str, Any], o.Group({name: roles.NETWORK[name] for name in _READ})]
# Taken only to say where they belong.
_ForExplain = Annotated[
    dict[str, Any], o.Group.fromkeys(_NOT_READ, o.option(str, None, hidden=True))
]
_Making = Annotated[
    dict[str, Any],
    o.Group(
        variance=o.option(
            float, "Without FILE: of the initial weights and the prior. [default: 2]"
        ),
        networks=o.option(int, "Without FILE: to train. [default: 3]"),
        neurons=o.option(int, "Without FILE: in each. [default: 5000]"),
        posterior_neurons=o.option(int, "Without FILE. [default: 200]"),
        temperature=o.option(float, "Without FILE. [default: 0.1]"),
        draws=o.option(int, "Without FILE: in a chain. [default: 1000]"),
    ),
]


@o.with_groups
def compare(
    files: Annotated[
        list[Path] | None,
        Argument(metavar="FILE", help="Your network; several files are an ensemble."),
    ] = None,
    *,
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
    making: _Making,
    reading: _Reading,
    for_explain: _ForExplain,
) -> None:
    """Compare networks with maximum entropy.

    With FILE, test your own network; without roles, this lists the file's arrays. Without FILE,
    train networks and sample the posterior. For a higher rank, other dynamics or another task, use
    explain.

    Writes report.html and comparison.csv. With FILE it adds comparison.nc; without,
    comparison-trained.nc, comparison-posterior.nc, comparison-limit.nc (the non-linear posterior at
    infinite width), posterior.nc, and network-0.nc onward.
    """
    from maxent_ppl.analysis.comparison.null import GAINS
    from maxent_ppl.analysis.comparison.subjects import USE_EXPLAIN

    from .studies import compare_files, compare_routes

    if any(for_explain.values()):
        raise InputError(
            f"compare has its own trials and dynamics, and takes no options for them. {USE_EXPLAIN}"
        )
    reading |= {name: "" for name in for_explain if name != "trials"}  # "" declines a role
    if files and gains is not None and gains not in GAINS:
        reading["gains"] = gains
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
