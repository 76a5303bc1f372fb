"""Write the error for a file with missing roles, which suggests options that load it."""

import itertools
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.rank_one import RankOneRNN
from maxent_ppl.networks.rnn import RNN
from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Forwarded, JsonValue
from maxent_ppl.tasks.trials import Trials, scored_rows

from ..formats.arrays import Arrays
from .assembly import (
    ROLES,
    Conventions,
    FileNetwork,
    assemble,
    is_recurrent,
    missing,
    require_compatible,
)
from .guesses import (
    CandidateArrays,
    Roles,
    every_guess,
    likeliest,
    stated,
    with_cues,
    with_masks,
    with_scales,
)
from .remedies import Remedy, find_remedies
from .selection import listing, select
from .stacks import LIVE_ROUTE, Stack
from .troubleshoot import as_arguments, as_flags
from .weights import option

_MAX_GUESSES = 12  # that are tried on trials
_LIBRARY_CELL = re.compile(r"weight_hh|recurrent_kernel|simple_rnn")
_USE_TRIALS = "Given its trials (--trials, or trials=), only options that do the task are offered."
_GUESSED = (
    "These options load it. They are a guess from names, shapes and sizes, so check each against "
    "the code that trained the network:"
)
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
_DEFAULT_DYNAMICS = {"form": "current", "readout": "rates", "step_size": 0.2, "noise": 0}
_UNSAID_DYNAMICS = {
    "--form": "current, or rate if the activation acts on the summed input (current if not given)",
    "--readout": "rates, state or unbiased-rates (rates if not given)",
    "--step-size": "the time step over the time constant (0.2 if not given)",
    "--noise": "the standard deviation of a neuron's noise at each step (0 if not given)",
}


def ask_for_roles(
    source: str,
    pool: CandidateArrays,
    conventions: Conventions,
    trials: Trials | None,
    stack: Stack,
) -> InputError:
    """Return the error that asks for the missing roles. `stack` holds any recognised layers."""
    for role, selection in pool.given.items():
        select(pool.arrays, selection, option(role))  # a mistake in what was given comes first
    guess, known = likeliest(pool), _stated_options(pool.arrays, stack)
    unsaid = dict([*_UNSAID.items()][-1:]) if "gains" in guess else dict(_UNSAID)
    if is_recurrent(guess) or (trials is not None and trials.inputs.ndim == 3):
        unsaid |= _UNSAID_DYNAMICS
    if trials is None or trials.targets is None:
        suggestion = _from_names(pool, guess, conventions, known)
    else:
        readings = role_readings(pool, conventions, trials, stack)
        suggestion = _from_trials(readings, conventions, trials, known, _GENERAL)
    needed = ", ".join(missing(pool.given, conventions))
    lines = [
        f"To read a network from {source}, give {needed}. It holds:",
        listing(pool.arrays),
        suggestion,
    ]
    if len(stack.weighted) > 2 and not pool.given:
        lines.append(f"If its layers act in turn, give --layers {stack.layers} and --activation.")
    lines += [
        "The file also leaves this unsaid:",
        *(f"  {name:<18}  {meaning}" for name, meaning in unsaid.items()),
        "In Python, the same options are arguments of read_network, such as input_weights='...'.",
        f"Or skip all this. {LIVE_ROUTE}",
    ]
    return InputError("\n".join(lines))


def ask_for_layers(
    source: str, arrays: Arrays, stack: Stack, conventions: Conventions, trials: Trials | None
) -> InputError:
    """Return the error that asks for the order or the activations of known layers."""
    needed, reasons = ["--layers"] if stack.doubts else [], list(stack.doubts)
    if stack.open and (conventions.activation is None or not needed):
        needed.append("--activation")
        reasons.append(f"it does not say which activation {', '.join(map(repr, stack.open))} had")
    general = (
        "--layers lists layers in the order in which they act, and may name an activation after "
        "any, as in fc1,tanh,fc2,softmax. --activation goes to hidden layers that have none."
    )
    readings = list(layer_readings(arrays, stack, conventions))
    if trials is not None and trials.targets is not None:
        readings = [network for network in readings if _takes(network, trials)]
        suggestion = _from_trials(readings, conventions, trials, {}, "")
    elif readings:
        suggestion = f"{_GUESSED}\n  {as_flags(_options(readings[0].settings))}\n{_USE_TRIALS}"
    else:
        suggestion = f"Its layers are {stack.layers}."
    lines = [
        f"To read a network from {source}, give {' and '.join(needed)}: {'; '.join(reasons)}.",
        "It holds:",
        listing(arrays),
        suggestion.strip(),
        general,
        f"Or skip all this. {LIVE_ROUTE}",
    ]
    return InputError("\n".join(lines))


def layer_readings(arrays: Arrays, stack: Stack, conventions: Conventions) -> Iterator[FileNetwork]:
    """Yield the stack's network with each activation that it may have had."""
    given = conventions.activation
    for activation in stack.likely_activations() if stack.open and not given else [given]:
        chosen = conventions._replace(activation=activation)
        with suppress(InputError):
            yield stack.network(arrays, chosen, {"layers": stack.layers, **chosen.changed()})


def role_readings(
    pool: CandidateArrays, conventions: Conventions, trials: Trials, stack: Stack
) -> list[FileNetwork]:
    """Return the networks of those guesses that load and that accept these trials."""
    assert trials.targets is not None
    sizes, known = (
        (trials.inputs.shape[-1], trials.targets.shape[-1]),
        _stated_options(pool.arrays, stack),
    )

    def guesses() -> Iterator[Roles]:
        for part in pool.parts():
            every = every_guess(part, *sizes, trials.inputs.ndim == 3)
            for roles in itertools.chain(
                [likeliest(part)], itertools.islice(every, 20 * _MAX_GUESSES)
            ):
                roles = with_scales(part, roles)
                yield with_masks(part, roles)
                yield with_masks(part, roles, pruned_only=True)

    seen: list[Roles] = []
    readings: list[FileNetwork] = []
    for roles in guesses():
        if roles not in seen and len(readings) < _MAX_GUESSES:
            seen.append(roles)
            with suppress(InputError):
                network = _reading(pool.arrays, roles, conventions, known)
                readings += [network] if network and _takes(network, trials) else []
    return readings


def _stated_options(arrays: Arrays, stack: Stack) -> dict[str, JsonValue]:
    """Return the options that the source itself states, in its settings or its modules."""
    held = {block.activation for block in stack.weighted[:-1]}.union(
        stack.hints
    ) & ACTIVATIONS.keys()
    return stated(arrays) | ({"activation": held.pop()} if len(held) == 1 else {})


def _takes(network: FileNetwork, trials: Trials) -> bool:
    with suppress(InputError):
        one = trials[scored_rows(trials)[0]]
        one.loss(network.run(one))
        return True
    return False


def _from_names(
    pool: CandidateArrays, roles: Roles, conventions: Conventions, known: Mapping[str, JsonValue]
) -> str:
    """Suggest options from the arrays' names, if they load, and otherwise general advice."""
    if squares := pool.squares(roles):
        return f"{_GENERAL}\nNo guess explains the N × N array {squares[0]!r}. {_USE_TRIALS}"
    if not is_recurrent(roles) and (factors := pool.factors(roles)):
        return f"{_GENERAL}\n{' and '.join(factors)} may be m and n, in either order. {_USE_TRIALS}"
    network, roles = None, with_masks(pool, with_scales(pool, roles))
    if split := with_cues(pool, roles):
        with suppress(InputError):
            network = _reading(pool.arrays, split, conventions, known)
    try:
        if network is None or isinstance(network, RNN | Layer):
            network = _reading(pool.arrays, roles, conventions, known)
    except InputError as error:
        return f"{_GENERAL}\nThe likeliest roles do not load: {error}\n{_USE_TRIALS}"
    if network is None:
        return f"{_GENERAL}\n{_USE_TRIALS}"
    lines = [_GUESSED, f"  {as_flags(_options(network.settings))}"]
    lines += _assumed(
        network.settings, {**known, **conventions.changed()}, isinstance(network, RNN)
    )
    if unused := pool.unused({role: network.settings.get(role, "") for role in ROLES}):
        lines.append(f"They leave out {', '.join(unused[:8])}{', …' * (len(unused) > 8)}.")
    if isinstance(network, RNN | Layer):
        lines.append("Such a network is for explain, not compare.")
    return "\n".join([*lines, _USE_TRIALS])


def _from_trials(
    readings: Sequence[FileNetwork],
    conventions: Conventions,
    trials: Trials,
    known: Mapping[str, JsonValue],
    general: str,
) -> str:
    """Suggest options with which the network performs its task, or say that none were found."""
    if not (remedies := find_remedies(readings, trials, fixed=conventions.changed())):
        shape = trials.inputs.shape
        why = "does its task" if readings else f"takes trials with inputs of shape {shape}"
        return f"{general}\nNo options were found under which the network {why}."

    def settings(remedy: Remedy) -> dict[str, JsonValue]:
        read = readings[remedy.reading]
        step = {"step_size": read.step_size} if isinstance(read, RNN) else {}
        return {
            **read.settings,
            **{k: v for k, v in step.items() if not read.settings.get(k)},
            **remedy.options,
        }

    best, *ties = remedies
    chosen, recurrent = settings(best), isinstance(readings[best.reading], RNN)
    lines = [
        f"These options load it, and its {trials.measure.replace('_', ' ')} on the trials is then "
        f"{best.score:.2f}. Of those tried, they have the lowest loss for the fewest departures "
        "from the usual. Check each against the code that trained the network:",
        f"  {as_flags(_options(chosen))}",
        f"In read_network: {as_arguments(_options(chosen))}",
        *_assumed(chosen, {**known, **conventions.changed()}, recurrent),
    ]
    if ties:
        lines.append("Near ties, and other step sizes, that do the task too:")
    for tie in ties:
        new, old = _with_defaults(settings(tie), recurrent), _with_defaults(chosen, recurrent)
        differences = {k: new.get(k, "") for k in old | new if new.get(k) != old.get(k)}
        lines.append(
            f"  with {as_flags(differences)}, the loss is {tie.loss / best.loss:.3g} times as large"
        )
    return "\n".join(lines)


def _options(settings: Mapping[str, JsonValue]) -> dict[str, JsonValue]:
    return {k: v for k, v in settings.items() if v != Conventions._field_defaults.get(k)}


def _with_defaults(settings: Mapping[str, JsonValue], recurrent: bool) -> dict[str, JsonValue]:
    """Return the settings with the defaults filled in."""
    defaults = dict(_DEFAULT_DYNAMICS) if recurrent else {}
    if "layers" in settings:
        defaults = {"step_size": 1.0, "noise": 0} if recurrent else {}
    elif recurrent:
        defaults["neuron_axis"] = 0
    return defaults | {name: value for name, value in settings.items() if value is not None}


def _assumed(
    settings: Mapping[str, JsonValue], known: Mapping[str, JsonValue], recurrent: bool
) -> list[str]:
    values = _with_defaults(settings, recurrent)
    if values.get("form") == "rate":  # which has only one readout
        del values["readout"]
    names = ("activation", "divided_by_n", *_DEFAULT_DYNAMICS)
    assumed = {k: values[k] for k in names if k in values and values[k] != known.get(k)}
    if not assumed:
        return []
    return [f"These values are assumed, not read from the file: {as_flags(assumed)}"]


def _reading(
    arrays: Arrays, roles: Roles, conventions: Conventions, known: Mapping[str, JsonValue]
) -> FileNetwork | None:
    """Build a network from these roles and the likeliest conventions; None if roles are missing."""
    likely: dict[str, JsonValue] = {}
    if "gains" not in roles:
        likely["activation"] = known.get("activation", "tanh" if is_recurrent(roles) else "relu")
    if "output_biases" in roles:  # a library's layer, which never divides
        likely["divided_by_n"] = False
    if cell := _LIBRARY_CELL.search(roles.get("recurrent", "")):
        likely |= {"form": "rate", "step_size": 1.0, "divided_by_n": False}
        likely |= {} if cell[0] == "weight_hh" else {"neuron_axis": 1}
    elif roles.get("recurrent", "").endswith((":]", ":].T")):  # one product, within the activation
        likely["form"] = "rate"
    if is_recurrent(roles) and "step_size" in known and "context_weights" not in roles:
        likely["step_size"] = known["step_size"]
    conventions = Conventions(**likely | conventions.changed())
    if missing(roles, conventions):
        return None
    require_compatible(roles, conventions)

    def read(**more: Forwarded) -> FileNetwork:
        nonlocal conventions
        conventions = conventions._replace(**more)
        settings = {role: roles[role] for role in ROLES if role in roles} | conventions._asdict()
        with warnings.catch_warnings(action="ignore"):
            return assemble(arrays, roles, conventions, settings)

    try:
        network = read()
    except InputError as error:
        if "--neuron-axis" not in str(error):
            raise
        network = read(neuron_axis=0)
    too_small = conventions.divided_by_n and _looks_undivided(network)
    return read(divided_by_n=False) if too_small else network


def _looks_undivided(network: FileNetwork) -> bool:
    """Whether dividing by N leaves weights too small to do anything."""
    N = network.neurons
    if isinstance(network, Layer | Network):
        readout = network.outgoing if isinstance(network, Layer) else network.output_weights
        return bool(np.sqrt(np.mean(readout**2)) < min(N**-0.25, 0.3))
    assert isinstance(network, RNN | RankOneRNN)  # roles never make a stack
    if network.m is None or network.n is None:
        assert isinstance(network, RNN)
        size = np.linalg.norm(network.recurrent)
    else:
        m, n = network.m.reshape(N, -1), network.n.reshape(N, -1)
        size = np.sqrt(np.sum((m.T @ m) * (n.T @ n))) / N
    return bool(size < min(3 / np.sqrt(N), 1 / 3))
