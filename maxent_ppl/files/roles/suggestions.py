"""The message for a file whose roles are not all known: its arrays, and options that load it."""

import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.trials import Trials

from ..formats.arrays import Arrays
from .architectures import unsupported
from .assembly import ROLES, Conventions, Read, assemble, is_recurrent, missing, require_compatible
from .guesses import Pool, Roles, every_guess, likeliest, with_cues, with_scales
from .remedies import find_remedy, options_for
from .selection import listing, select
from .troubleshoot import as_arguments, as_flags
from .weights import option

_MOST_GUESSES = 12  # that are tried on trials
_LIBRARY_CELL = re.compile(r"weight_hh|recurrent_kernel|simple_rnn")
_GENERAL = (
    "A feed-forward network takes --output-weights, --input-weights, and --activation or --gains. "
    "A recurrent one takes --recurrent, or --m and --n, as well. For compare, give the cues' "
    "weights apart, as --context-weights. Each names an array, a slice such as 'W[:, 0:2]', or "
    "several columns such as I1,I2."
)
_UNSAID = {
    "--activation": "relu, erf, tanh, softplus, sigmoid or rectified-tanh",
    "--cue-amplitude": "the size of the context cue in training (1 if not given)",
    "--biases": "an array that is added to each neuron's input (none if not given)",
    "--not-divided-by-n": "if sums over neurons are not divided by N (--divided-by-n if not given)",
}
_UNSAID_DYNAMICS = {
    "--form": "current, or rate if the activation acts on the summed input (current if not given)",
    "--readout": "rates or state (rates if not given)",
    "--step-size": "the time step over the time constant (0.2 if not given)",
    "--noise": "the standard deviation of a neuron's noise at each step (0 if not given)",
}


def ask_for_roles(
    source: str,
    arrays: Arrays,
    roles: Mapping[str, str],
    conventions: Conventions,
    trials: Trials | None = None,
) -> InputError:
    for role, selection in roles.items():
        select(arrays, selection, option(role))  # a mistake in what was given comes first
    recurrent = is_recurrent(roles) or (trials is not None and trials.inputs.ndim == 3)
    if reason := unsupported(arrays, recurrent=recurrent):
        return InputError(
            f"Cannot read a network from {source}. {reason} It holds:\n{listing(arrays)}"
        )
    pool = Pool(arrays, roles)
    guess = likeliest(pool)
    unsaid = dict([*_UNSAID.items()][-1:]) if "gains" in guess else dict(_UNSAID)
    if recurrent or is_recurrent(guess):
        unsaid |= _UNSAID_DYNAMICS
    if trials is None or trials.targets is None:
        suggestion = _from_names(pool, guess, conventions)
    else:
        suggestion = _from_trials(pool, guess, conventions, trials)
    needed = ", ".join(missing(roles, conventions))
    lines = [
        f"To read a network from {source}, give {needed}. It holds:",
        listing(arrays),
        suggestion,
        "The file also leaves this unsaid:",
        *(f"  {name:<18}  {meaning}" for name, meaning in unsaid.items()),
        "In Python, the same options are arguments of read_network, such as input_weights='...'.",
    ]
    return InputError("\n".join(lines))


def _from_names(pool: Pool, roles: Roles, conventions: Conventions) -> str:
    """Options that have been tried on the file, or else the general form."""
    use_trials = (
        "Given its trials (--trials, or trials=), only options that do the task are offered."
    )
    if squares := pool.squares(roles):
        return f"{_GENERAL}\nNo guess explains the N × N array {squares[0]!r}. {use_trials}"
    if not is_recurrent(roles) and (factors := pool.factors(roles)):
        return f"{_GENERAL}\n{' and '.join(factors)} may be m and n, in either order. {use_trials}"
    network = None
    if split := with_cues(pool, with_scales(pool, roles)):
        with suppress(InputError):
            network = _reading(pool, split, conventions)
    try:
        if network is None or isinstance(network, RNN | Layer):
            network = _reading(pool, roles, conventions)
    except InputError as error:
        return f"{_GENERAL}\nThe likeliest roles do not load: {error}\n{use_trials}"
    if network is None:
        return f"{_GENERAL}\n{use_trials}"
    lines = [
        "These options load it. They are a guess from names, shapes and sizes, so check each "
        f"against the code that trained the network:\n  {as_flags(_options(network.settings))}"
    ]
    if unused := pool.unused({role: network.settings.get(role, "") for role in ROLES}):
        lines.append(f"They leave out {', '.join(unused[:8])}{', …' * (len(unused) > 8)}.")
    if isinstance(network, RNN | Layer):
        lines.append("Such a network is for explain, not compare.")
    return "\n".join([*lines, use_trials])


def _from_trials(pool: Pool, guess: Roles, conventions: Conventions, trials: Trials) -> str:
    """Options under which the network does its task, or else none."""
    readings = list(itertools.islice(_suitable(pool, guess, conventions, trials), _MOST_GUESSES))
    if (remedy := find_remedy(readings, trials, fixed=conventions.changed())) is None:
        shape = trials.inputs.shape
        why = "does its task" if readings else f"takes trials with inputs of shape {shape}"
        return f"{_GENERAL}\nNo options were found under which the network {why}."
    options = _options({**remedy.network.settings, **options_for(remedy.changes)})
    return (
        f"These options load it, and its {trials.measure.replace('_', ' ')} on the trials is then "
        f"{remedy.score:.2f}. Others may work too, so check each against the code that trained the "
        f"network:\n  {as_flags(options)}\nIn read_network: {as_arguments(options)}"
    )


def _options(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in settings.items() if v != Conventions._field_defaults.get(k)}


def _suitable(pool: Pool, guess: Roles, conventions: Conventions, trials: Trials) -> Iterator[Read]:
    """The guesses that load, and that take these trials."""
    assert trials.targets is not None
    sizes = trials.inputs.shape[-1], trials.targets.shape[-1]
    guesses = itertools.chain([guess], every_guess(pool, *sizes, trials.inputs.ndim == 3))
    seen, one = [], trials[:1]
    for roles in itertools.islice(guesses, 20 * _MOST_GUESSES):
        if roles not in seen:
            seen.append(roles)
            with suppress(InputError):
                network = _reading(pool, roles, conventions)
                if network and network.run(one).shape[-1] == sizes[1]:
                    yield network


def _reading(pool: Pool, roles: Roles, conventions: Conventions) -> Read | None:
    """These roles, if they are enough, under the likeliest of the conventions left open."""
    roles = with_scales(pool, roles)
    likely: dict[str, Any] = {}
    if "gains" not in roles:
        likely["activation"] = "tanh" if is_recurrent(roles) else "relu"
    if "output_biases" in roles:  # a library's layer, which never divides
        likely["divided_by_n"] = False
    if cell := _LIBRARY_CELL.search(roles.get("recurrent", "")):
        likely |= {"form": "rate", "step_size": 1.0, "divided_by_n": False}
        likely |= {} if cell[0] == "weight_hh" else {"neuron_axis": 1}
    conventions = Conventions(**likely | conventions.changed())
    if missing(roles, conventions):
        return None
    require_compatible(roles, conventions)

    def read(**more: Any) -> Read:
        nonlocal conventions
        conventions = conventions._replace(**more)
        settings = {role: roles[role] for role in ROLES if role in roles} | conventions._asdict()
        with warnings.catch_warnings(action="ignore"):
            return assemble(pool.arrays, roles, conventions, settings)

    try:
        network = read()
    except InputError as error:
        if "--neuron-axis" not in str(error):
            raise
        network = read(neuron_axis=0)
    too_small = conventions.divided_by_n and _looks_undivided(network)
    return read(divided_by_n=False) if too_small else network


def _looks_undivided(network: Read) -> bool:
    """Whether dividing by N leaves weights too small to do anything."""
    N = network.neurons
    if isinstance(network, Layer | Network):
        readout = network.outgoing if isinstance(network, Layer) else network.output_weights
        return bool(np.sqrt(np.mean(readout**2)) < min(N**-0.25, 0.3))
    if network.m is None or network.n is None:
        assert isinstance(network, RNN)
        size = np.linalg.norm(network.recurrent)
    else:
        m, n = network.m.reshape(N, -1), network.n.reshape(N, -1)
        size = np.sqrt(np.sum((m.T @ m) * (n.T @ n))) / N
    return bool(size < min(3 / np.sqrt(N), 1 / 3))
