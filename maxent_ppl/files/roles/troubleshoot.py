"""Whether a network does its task and, if not, what to try."""

import re
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np

from maxent_ppl.networks.interface import AnyNetwork, require_network
from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.rank_one import RankOneRNN
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.support import seeds
from maxent_ppl.tasks.decision import task_behind
from maxent_ppl.tasks.trials import Trials, require_trials

from .remedies import Changes, does_task, find_remedy

_CAUSES = (
    "the wrong activation; sums that the model does or does not divide by N; missing biases or "
    "scale factors; arrays in the wrong roles; inputs in another order or of another size"
)
_RECURRENT_CAUSES = (
    "a transposed recurrent matrix; the other form or readout; another step size, noise or "
    "initial state"
)
_TERM = re.compile(r"(?:\[[^\]]*\]|[^,+])+")  # of a selection's sums and lists


def troubleshoot(network: AnyNetwork, trials: Trials, seed: seeds.Seed = 0) -> str | None:
    """None if the network does its task; else its score, the likely causes, and any remedy found.

    It does the task if it gets 60% of the way from chance to full accuracy, which for two even
    answers is 0.8, or if its squared error is under a quarter of a constant output's.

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
        symptom = f"its {measure} is {score:.2f}, where a constant output has {trials.chance:.2f}"
    lines = [f"The network as loaded does not perform the task: {symptom}."]
    general = as_general(network, trials)
    if general is not None and (remedy := find_remedy(general, trials, seed)) and remedy.changes:
        options = options_for(remedy.changes, network.settings)
        lines += [
            f"Its {measure} is {remedy.score:.2f} with {_in_words(remedy.changes)}.",
            f"  In read_network: {as_arguments(options)}",
            f"  On the command line: {as_flags(options)}",
            "Check that against the code that trained it: other settings may work too.",
        ]
    causes = f"{_RECURRENT_CAUSES}; {_CAUSES}" if isinstance(general, RNN) else _CAUSES
    return "\n".join([*lines, f"Likely causes: {causes}."])


def as_general(network: AnyNetwork, trials: Trials) -> RNN | Layer | None:
    """The same network as a type that takes every option, if there is one."""
    if isinstance(network, RNN | Layer):
        return network
    if isinstance(network, RankOneRNN):
        return network.as_rnn(task_behind(trials))
    return network.full_layer() if isinstance(network, Network) and network.activation else None


def options_for(changes: Changes, read_with: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `read_network` that make these changes to a network that was read so."""
    options = dict(changes)
    if options.pop("transposed", False):
        if "m" in read_with and "n" in read_with:
            options |= {"m": read_with["n"], "n": read_with["m"]}
        else:
            options["neuron_axis"] = 1 - (read_with.get("neuron_axis") or 0)
    if "sums" in options:
        options["divided_by_n"] = options.pop("sums") < 1
    if "output" in options:
        factor, selection = options.pop("output"), read_with.get("output_weights", "output_weights")
        options["output_weights"] = _TERM.sub(lambda x: f"{factor:.9g}*{x[0].strip()}", selection)
    return options


def as_arguments(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def as_flags(options: Mapping[str, Any]) -> str:
    """The same options for a shell.

    >>> as_flags({"input_weights": "si*wi", "divided_by_n": False})
    "--input-weights 'si*wi' --not-divided-by-n"
    """
    words = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{'not-' * (not value)}{flag}")
        else:
            words.append(f"--{flag} {shlex.quote(str(value))}")
    return " ".join(words)


def _in_words(changes: Changes) -> str:
    def phrase(name: str, value: Any) -> str:
        if name == "transposed":
            return "the recurrent matrix transposed"
        if name == "output" and value < 0:
            return "the sign of the readout reversed"
        if name in ("sums", "output"):
            weights = "the readout" if name == "output" else "every sum over neurons"
            return f"{weights} {'multiplied' if value > 1 else 'divided'} by N"
        return f"the {name.replace('_', ' ')} {value!r}"

    return " and ".join(phrase(*change) for change in changes.items())
