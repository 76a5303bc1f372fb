"""The options that say how to read a network and its trials, for every command that takes a FILE.

Each is a parameter named after the argument of `read_network`, with the default None::

    def command(file: Path, recurrent: roles.Recurrent = None, form: roles.Form = None):
        network = read_network(file, **roles.reading(locals()))
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option


def _option(meaning: str, *flags: str, metavar: str | None = None) -> Any:
    return Option(*flags, metavar=metavar, help=meaning)


def _role(meaning: str) -> Any:
    return _option(f"In FILE: {meaning}.", metavar="ARRAY")


Layers = Annotated[
    str | None,
    _option(
        "In FILE, in place of roles: layers in order, such as 'fc1,tanh,fc2'.", metavar="NAMES"
    ),
]
OutputWeights = Annotated[str | None, _role("the readout w")]
InputWeights = Annotated[str | None, _role("the input weights, such as 'wi[0:2]' or 'si*wi'")]
ContextWeights = Annotated[str | None, _role("the weights of the cues")]
Biases = Annotated[str | None, _role("the biases")]
OutputBiases = Annotated[str | None, _role("the biases of the outputs")]
InitialState = Annotated[str | None, _role("the state before the first step")]
M = Annotated[str | None, _role("m of a low-rank recurrence m n'")]
N = Annotated[str | None, _role("n of that recurrence")]
Recurrent = Annotated[str | None, _role("the recurrent matrix itself, row i onto neuron i")]
Activation = Annotated[str | None, _option("relu, erf, tanh, softplus, sigmoid or rectified-tanh.")]
Form = Annotated[
    str | None,
    _option("current, or rate if the activation acts on the summed input. [default: current]"),
]
Readout = Annotated[
    str | None, _option("What the outputs read: rates, state or unbiased-rates. [default: rates]")
]
StepSize = Annotated[
    str | None,
    _option(
        "The time step over the time constant: a number, or an array in FILE. [default: 0.2]",
        metavar="NUMBER",
    ),
]
Noise = Annotated[float | None, _option("A neuron's standard deviation at each step. [default: 0]")]
CueAmplitude = Annotated[float | None, _option("The size of a cue. [default: 1]")]
DividedByN = Annotated[
    bool | None,
    _option("Whether sums over neurons are means.", "--divided-by-n/--not-divided-by-n"),
]
NeuronAxis = Annotated[int | None, _option("In square arrays: 0 or 1.")]
HeaderLine = Annotated[int | None, _option("In a table: the line of the header.")]

# For `read_trials`: its path, and its arguments.
TrialsFile = Annotated[
    Path | None, Option(metavar="FILE", help="The trials: arrays named inputs and targets.")
]
TrialInputs = Annotated[str | None, Option(metavar="ARRAY", help="In the trials: the inputs.")]
TrialTargets = Annotated[str | None, Option(metavar="ARRAY", help="In the trials: the targets.")]
TrialMask = Annotated[str | None, Option(metavar="ARRAY", help="In the trials: what is scored.")]
TrialLabels = Annotated[str | None, Option(metavar="ARRAY", help="In the trials: class labels.")]
TrialLengths = Annotated[str | None, Option(metavar="ARRAY", help="In the trials: their lengths.")]
TimeFirst = Annotated[
    bool | None, _option("Which axis of the trials comes first.", "--time-first/--trials-first")
]


def reading(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's parameters that `read_network` takes, and that were given."""
    from maxent_ppl.files.roles.assembly import ROLES, Conventions

    names = ("layers", *ROLES, *Conventions._fields, "header_line")
    return {name: parameters[name] for name in names if parameters.get(name) is not None}


def reading_trials(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The same for `read_trials`, whose ``inputs`` is a command's ``trial_inputs``."""
    names = {name: f"trial_{name}" for name in ("inputs", "targets", "mask", "labels", "lengths")}
    given = {
        name: parameters.get(own) for name, own in (names | {"time_first": "time_first"}).items()
    }
    return {name: value for name, value in given.items() if value is not None}
