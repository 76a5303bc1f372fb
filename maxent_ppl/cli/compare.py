"""``maxent-ppl compare``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Options

from . import options as o
from . import roles
from .output import shows_progress

_READ = (
    *("output_weights", "input_weights", "context_weights", "biases", "m", "n", "recurrent"),
    *("cue_amplitude", "divided_by_n", "neuron_axis", "header_line", "layers"),
)
_NOT_READ = ("trials", "output_biases", "initial_state", "form", "readout", "step_size", "noise")
_Reading = Annotated[Options, o.Group({name: roles.NETWORK[name] for name in _READ})]
# These hidden options are accepted only so that the error can point to `explain`.
_ForExplain = Annotated[Options, o.Group.fromkeys(_NOT_READ, o.option(str, None, hidden=True))]
_Training = Annotated[
    Options,
    o.Group(
        variance=o.option(
            float,
            "Without FILE: the variance of the initial weights and of the prior. [default: 2]",
        ),
        networks=o.option(int, "Without FILE: the number of networks to train. [default: 3]"),
        neurons=o.option(int, "Without FILE: the size of each trained network. [default: 5000]"),
        posterior_neurons=o.option(
            int, "Without FILE: the size of the Bayesian network. [default: 200]"
        ),
        temperature=o.option(float, "Without FILE: the likelihood's temperature. [default: 0.1]"),
        draws=o.option(int, "Without FILE: the draws kept from each chain. [default: 1000]"),
    ),
]


@o.with_groups
def compare(
    files: Annotated[
        list[Path] | None,
        Argument(metavar="FILE", help="Your network. Several files are tested together."),
    ] = None,
    *,
    contexts: o.Contexts = None,
    target: o.Target = None,
    match: Annotated[
        str,
        Option(
            help="What the null model matches: realised (the network's own couplings), task (the "
            "task's target, as in the paper), or nonlinear (the function, without linearising)."
        ),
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
    replicates: Annotated[int, Option(help="The number of bootstrap replicates.")] = 199,
    surrogates: Annotated[int, Option(help="Surrogates and Gaussian controls to score.")] = 4,
    seed: o.Seed = 0,
    out: o.Out = None,
    progress: o.Progress = None,
    activation: Annotated[str | None, Option(help="relu, erf or tanh.")] = None,
    training: _Training,
    reading: _Reading,
    for_explain: _ForExplain,
) -> None:
    """Compare networks with maximum entropy.

    With FILE, this tests your own network. If no option says which array is which, it lists the
    file's arrays. Without FILE, it trains networks and samples the posterior, and tests those. For
    a higher rank, other dynamics or another task, use explain.

    Writes report.html and comparison.csv. With FILE it adds comparison.nc; without,
    comparison-trained.nc, comparison-posterior.nc, comparison-limit.nc (the non-linear posterior at
    infinite width), posterior.nc, and network-0.nc onward.
    """
    from maxent_ppl.analysis.comparison.null import GAINS
    from maxent_ppl.analysis.comparison.subjects import USE_EXPLAIN

    from .studies import compare_files, compare_training_with_posterior

    if any(for_explain.values()):
        raise InputError(
            f"compare has its own trials and dynamics, and takes no options for them. {USE_EXPLAIN}"
        )
    reading |= {name: "" for name in for_explain if name != "trials"}  # "" means no such array
    if files and gains is not None and gains not in GAINS:
        reading["gains"] = gains
    if misplaced := list(training if files else reading):
        option = "--" + misplaced[0].replace("_", "-")
        raise InputError(f"{option} applies only {'without' if files else 'with'} a FILE.")
    comparing = o.given(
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
        compare_files(files, task, reading | o.given(activation=activation), comparing, out)
    else:
        compare_training_with_posterior(
            o.task_of(contexts, target), activation or "relu", comparing, out, **training
        )
