"""The message for a file whose roles are not all known: its arrays, and options that load it."""

import re
import shlex
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from .arrays import Arrays
from .roles import ROLES, Conventions, assemble, is_recurrent, missing, option, require_compatible
from .selection import listing, select

# Usual names, in lower case and without "weight", "w_" or a checkpoint's prefix.
_USUAL_NAMES = {
    "biases": r"b|b_?(rec|in|h)|.*bias.*",
    "m": r"m",
    "n": r"n",
    "recurrent": r"j|w?_?rec(urrent)?|w?_?hh(_l0)?|h2h|w",
    "output_weights": r"w|w?_?o(ut(put)?)?|read_?out|decoder|fc2?|h2o",
    "input_weights": r"i|u|w?_?i(n(puts?)?)?|w?_?ih(_l0)?|stim.*|encoder|fc1|i2h",
    "gains": r"d|g|gains?",
    "context_weights": r"h|w?_?(c|ctx|cues?|contexts?)",
}
_VECTORS = ("biases", "m", "n", "output_weights")
_NOT_WEIGHTS = re.compile(r"index|idx|id|neuron|unit|unnamed: 0|h0|(.*\.)?optim.*", re.IGNORECASE)
_UNSAID = {
    "--activation": "relu, erf or tanh",
    "--cue-amplitude": "the size of the context cue in training (1 if not given)",
    "--biases": "an array that is added to each neuron's input (none if not given)",
    "--not-divided-by-n": "if sums over neurons are not divided by N (--divided-by-n if not given)",
}


def ask_for_roles(
    path: Path, arrays: Arrays, roles: Mapping[str, str], conventions: Conventions
) -> InputError:
    for role, selection in roles.items():
        select(arrays, selection, option(role))  # a mistake in what was given comes first
    guess = _guess(arrays, roles)
    linear = "gains" in guess
    unsaid = [f"  {name:<18}  {meaning}" for name, meaning in _UNSAID.items()]
    lines = [
        f"To read a network from {path}, give {', '.join(missing(roles, conventions))}. It holds:",
        listing(arrays),
        _suggestion(arrays, guess, conventions),
        "The file also leaves this unsaid:",
        *(unsaid[-1:] if linear else unsaid),
        "In Python, the same options are arguments of read_network, such as input_weights='...'.",
    ]
    return InputError("\n".join(lines))


def _suggestion(arrays: Arrays, roles: dict[str, str], conventions: Conventions) -> str:
    """Options that have been tried on the file, or else the general form."""
    general = (
        "A feed-forward network takes --output-weights, --input-weights, and --gains or "
        "--context-weights. A recurrent one takes --m and --n (or --recurrent), --input-weights "
        "and --context-weights. Each names an array, a slice such as 'W[:, 0:2]', or several "
        "columns such as I1,I2."
    )
    if "gains" not in roles and conventions.activation is None:
        conventions = conventions._replace(activation="tanh" if is_recurrent(roles) else "relu")
    if missing(roles, conventions):
        return general
    problem = _problem(arrays, roles, conventions)
    if "--neuron-axis" in problem:
        conventions = conventions._replace(neuron_axis=0)
        problem = _problem(arrays, roles, conventions)
    if problem:
        return f"{general}\nThe likeliest roles do not load: {problem}"
    words = [f"{option(role)} {shlex.quote(roles[role])}" for role in ROLES if role in roles]
    for name, value in conventions._asdict().items():
        if value != Conventions._field_defaults[name]:
            words.append("--not-divided-by-n" if value is False else f"{option(name)} {value}")
    return (
        "These options load it. They are a guess from names and shapes, so check each against "
        f"the code that trained the network:\n  {' '.join(words)}"
    )


def _problem(arrays: Arrays, roles: Mapping[str, str], conventions: Conventions) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            require_compatible(roles, conventions)
            assemble(arrays, roles, conventions)
    except InputError as error:
        return str(error)
    return ""


def _guess(arrays: Arrays, given: Mapping[str, str]) -> dict[str, str]:
    roles = dict(given)
    pool = _candidates(arrays)
    for selection in given.values():
        for name in list(pool):
            if name.split(",")[0].lower() in re.split(r"\s*[\[,*+]\s*", selection.lower()):
                del pool[name]

    def take(role: str, names: list[str]) -> None:
        rivals = {"gains": "context_weights", "context_weights": "gains", "recurrent": "m"}
        if role in ("biases", "m", "n", "recurrent") and "gains" in roles:
            return
        fitting = [name for name in names if _fits(role, pool[name])]
        if fitting and role not in roles and rivals.get(role) not in roles:
            chosen = fitting if role == "biases" else fitting[:1]
            roles[role] = "+".join(chosen)
            for name in chosen:
                del pool[name]

    for role, usual in _USUAL_NAMES.items():
        take(role, [name for name in pool if re.fullmatch(usual, _stem(name))])
    if not roles and len(pool) == 1:
        return _split_table(*pool.popitem(), arrays)
    if not is_recurrent(roles):
        take("output_weights", list(pool))
        take("gains", list(pool))
    for role in ("input_weights", "context_weights"):
        take(role, [name for name in pool if pool[name].shape[1] > 1])
    if "gains" in roles and "biases" not in given:
        roles.pop("biases", None)
    if roles.get("input_weights") in arrays and roles.keys().isdisjoint(
        {"gains", "context_weights"}
    ):
        name = roles["input_weights"]  # stimuli, then cues, often share one matrix
        if (width := min(arrays[name].shape)) > 1 and arrays[name].ndim == 2:
            roles["input_weights"] = _columns(name, arrays, f"0:{width // 2}")
            roles["context_weights"] = _columns(name, arrays, f"{width // 2}:{width}")
    scale = roles.get("output_weights", "").removesuffix("wo") + "so"
    if "output_weights" not in given and scale in arrays and arrays[scale].size == 1:
        roles["output_weights"] = f"{scale.removesuffix('so')}wo*{scale}"
    return roles


def _candidates(arrays: Arrays) -> Arrays:
    """Selections that have the likeliest number of neurons, each as (neurons, columns)."""
    weights = {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind in "biuf" and array.ndim in (1, 2) and array.size > 1
        if not _NOT_WEIGHTS.fullmatch(name)
    }
    lengths = Counter(max(array.shape) for array in weights.values())
    neurons = max(lengths, key=lambda length: (lengths[length], length), default=0)
    families: dict[str, dict[str, np.ndarray]] = {}
    for name, array in weights.items():
        if neurons in array.shape:
            stem = name.rstrip("0123456789").lower() + "#" if array.ndim == 1 else name
            columns = array if len(array) == neurons else array.T
            families.setdefault(stem, {})[name] = columns.reshape(neurons, -1)
    pool = {}
    for family in families.values():
        names = sorted(family, key=lambda name: (len(name), name))  # I2 before I10
        pool[",".join(names)] = np.hstack([family[name] for name in names])
    return pool


def _stem(selection: str) -> str:
    name, several, _ = selection.lower().partition(",")
    name = name.rstrip("0123456789") if several else name
    return re.sub(r"[._ ]?weights?", "", name).rpartition(".")[2].strip("_ ")


def _fits(role: str, columns: np.ndarray) -> bool:
    neurons, width = columns.shape
    if role == "gains":
        return bool(columns.min() >= 0 and columns.max() <= 1)
    return width == 1 if role in _VECTORS else width == neurons or role != "recurrent"


def _columns(name: str, arrays: Arrays, index: str) -> str:
    rows, columns = arrays[name].shape
    return f"{name}[:, {index}]" if rows >= columns else f"{name}[{index}]"


def _split_table(name: str, columns: np.ndarray, arrays: Arrays) -> dict[str, str]:
    """One matrix, taken as w, then I, then as many columns of D or H."""
    width = columns.shape[1]
    if width < 3 or name not in arrays:
        return {}
    middle = 1 + width // 2
    last = "gains" if _fits("gains", columns[:, middle:]) else "context_weights"
    indices = {"output_weights": "0", "input_weights": f"1:{middle}", last: f"{middle}:{width}"}
    return {role: _columns(name, arrays, index) for role, index in indices.items()}
