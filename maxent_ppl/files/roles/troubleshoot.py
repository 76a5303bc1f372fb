"""Check whether a network performs its task and, if it does not, suggest what to try."""

import shlex
from collections.abc import Mapping

import numpy as np

from maxent_ppl.networks.interface import AnyNetwork, require_network
from maxent_ppl.support import seeds
from maxent_ppl.support.types import JsonValue
from maxent_ppl.tasks.trials import Trials, require_trials

from .remedies import does_task, find_remedies

_CAUSES = "inputs in another order or of another size"
_WEIGHT_CAUSES = (
    "the wrong activation; sums that the model does or does not divide by N; missing biases or "
    "scale factors; arrays in the wrong roles"
)
_RECURRENT_CAUSES = (
    "a transposed recurrent matrix; the other form or readout; another step size, noise or "
    "initial state"
)
_LAYER_CAUSES = (
    "another activation or order of layers; code between the layers, which as_network would run"
)
_MODEL_CAUSES = (
    "weights from before training; inputs that were scaled or centred in training; outputs in "
    "another order than the targets, or on another scale; a mask that the trials lack"
)
_STEP_CAUSES = "steps and trials on each other's axes (time_first); a state kept between trials"


def troubleshoot(network: AnyNetwork, trials: Trials, seed: seeds.Seed = 0) -> str | None:
    """Return None if the network performs its task, and otherwise a diagnosis.

    The diagnosis gives the score, the likely causes and any remedy that was found. A network
    performs its task if it gets 60% of the way from chance to full accuracy, which is 0.8 for two
    equally likely answers. It also does if its squared error is under a quarter of chance's, or a
    twentieth of a constant output's.

    >>> from maxent_ppl import Layer
    >>> layer = Layer([[1.0]], [[-1.0]])
    >>> print(troubleshoot(layer, Trials([[2.0], [-2.0]], [1, -1])).splitlines()[1])
    Its accuracy is 1.00 with the sign of the readout reversed.
    """
    outputs = require_network(network).run(require_trials(trials), seed)
    score, measure = trials.score(outputs), trials.measure.replace("_", " ")
    if not np.isfinite(outputs).all():
        symptom = "its activity overflows"
    elif does_task(score, trials):
        return None
    else:
        symptom = f"its {measure} is {score:.2f}, where chance is {trials.chance:.2f}"
    lines = [f"The network as loaded does not perform the task: {symptom}."]
    has_options = network.as_general(trials) is not None
    remedies = find_remedies([network], trials, seed, simplest=True) if has_options else []
    if remedies and (remedy := remedies[0]).changes:
        words = " and ".join(sorted(change.words for change in remedy.changes))
        lines += [
            f"Its {measure} is {remedy.score:.2f} with {words}.",
            f"  In read_network: {as_arguments(remedy.options)}",
            f"  On the command line: {as_flags(remedy.options)}",
            "Check that against the code that trained it: other settings may work too.",
        ]
    steps = trials.inputs.ndim == 3
    if "layers" in network.settings or not has_options:
        causes = [_LAYER_CAUSES] if "layers" in network.settings else []
        causes += [_STEP_CAUSES, _MODEL_CAUSES] if steps else [_MODEL_CAUSES]
    else:
        causes = [_RECURRENT_CAUSES, _WEIGHT_CAUSES] if steps else [_WEIGHT_CAUSES]
    return "\n".join([*lines, f"Likely causes: {'; '.join([*causes, _CAUSES])}."])


def as_arguments(options: Mapping[str, JsonValue]) -> str:
    """Format options as Python keyword arguments."""
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def as_flags(options: Mapping[str, JsonValue]) -> str:
    """Format options as command-line flags.

    >>> as_flags({"input_weights": "si*wi", "divided_by_n": False})
    "--input-weights 'si*wi' --not-divided-by-n"
    """
    words = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--not-{flag}")
        else:
            words.append(f"--{flag} {shlex.quote(str(value))}")
    return " ".join(words)
