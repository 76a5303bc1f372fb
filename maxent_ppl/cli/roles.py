"""The options that say how to read a network and its trials, for every command that takes a FILE.

Each is named after its argument of `read_network` or `read_trials`.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from maxent_ppl.support.types import Options

from .options import Group, OptionAnnotation, option

if TYPE_CHECKING:
    from maxent_ppl.files.roles.assembly import FileNetwork
    from maxent_ppl.tasks.trials import Trials


def _role(meaning: str) -> OptionAnnotation:
    return option(str, f"In FILE: {meaning}.", metavar="ARRAY")


def _in_trials(flag: str, meaning: str) -> OptionAnnotation:
    return option(str, f"In the trials: {meaning}.", flag, metavar="ARRAY")


NETWORK = Group(
    layers=option(
        str, "In FILE, in place of roles: layers in order, such as 'fc1,tanh,fc2'.", metavar="NAMES"
    ),
    recurrent=_role("the recurrent matrix itself, row i onto neuron i"),
    m=_role("m of a low-rank recurrence m n'"),
    n=_role("n of that recurrence"),
    input_weights=_role("the input weights, such as 'wi[0:2]' or 'si*wi'"),
    context_weights=_role("the weights of the cues"),
    output_weights=_role("the readout w"),
    biases=_role("the biases"),
    output_biases=_role("the biases of the outputs"),
    initial_state=_role("the state before the first step"),
    activation=option(str, "relu, erf, tanh, softplus, sigmoid or rectified-tanh."),
    form=option(
        str, "current, or rate if the activation acts on the summed input. [default: current]"
    ),
    readout=option(str, "What the outputs read: rates, state or unbiased-rates. [default: rates]"),
    step_size=option(
        str,
        "The time step over the time constant: a number, or an array in FILE. [default: 0.2]",
        metavar="NUMBER",
    ),
    noise=option(float, "The standard deviation of the noise at each step. [default: 0]"),
    cue_amplitude=option(float, "The size of a cue. [default: 1]"),
    divided_by_n=option(
        bool, "Whether sums over neurons are means.", "--divided-by-n/--not-divided-by-n"
    ),
    neuron_axis=option(int, "The axis of a square array that runs over neurons: 0 or 1."),
    header_line=option(int, "In a table: the line of the header."),
)
TRIALS = Group(
    inputs=_in_trials("--trial-inputs", "the inputs"),
    targets=_in_trials("--trial-targets", "the targets"),
    mask=_in_trials("--trial-mask", "the mask of the targets that are scored"),
    labels=_in_trials("--trial-labels", "class labels"),
    lengths=_in_trials("--trial-lengths", "their lengths"),
    time_first=option(bool, "Which axis of the trials comes first.", "--time-first/--trials-first"),
)
Reading = Annotated[Options, NETWORK]
ReadingTrials = Annotated[Options, TRIALS]
NetworkFiles = Annotated[
    list[Path],
    Argument(
        metavar="FILE", help="Your network. Several files give one table, with a row for each."
    ),
]
TrialsFile = Annotated[
    Path | None, Option(metavar="FILE", help="The trials: arrays named inputs and targets.")
]


def read(
    files: list[Path], reading: Reading, trials: Path | None, reading_trials: ReadingTrials
) -> tuple[dict[str, "FileNetwork"], "Trials | None"]:
    """Read the networks, keyed by file name, and the trials if a file is given for them."""
    from maxent_ppl.files.roles.networks import read_network
    from maxent_ppl.files.roles.trials import read_trials

    given = None if trials is None else read_trials(trials, **reading_trials)
    return {str(file): read_network(file, **reading, trials=given) for file in files}, given
