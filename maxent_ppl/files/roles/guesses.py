"""Guess the roles of a file's arrays from their names and shapes."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.types import JsonValue

from ..formats.arrays import Arrays
from .assembly import is_recurrent
from .leftovers import is_bookkeeping, is_diagonal, is_mask, masks_for

Roles = dict[str, str]

# Usual names, in lower case and without "weight" or a checkpoint's prefix.
_USUAL_NAMES = {
    "biases": r"b_?(r|rec|i|in|h|hid|o|out|y|\d)?|.*bias.*",
    "initial_state": r"a?[hxr]_?(0|init)|init(ial)?_?(state|hidden)",
    "m": r"m",
    "n": r"n",
    "recurrent": r"j|w?_?rec(urrent)?(_layer|_kernel)?|w?_?hh(_l0)?|.*h2a?h|w_?r?",
    "output_weights": r"w|w?_?o(ut(put)?)?(_layer)?|read_?out|decoder|fc2?|.*h2[oy]",
    "input_weights": r"u|w?_?i(h(_l0)?|n(p|puts?)?)?(_layer)?|w_h|stim.*|encoder|fc1|.*[ix]2a?h",
    "gains": r"d|g|gains?",
    "context_weights": r"h|w?_?(c|ctx|cues?|contexts?)",
}
_NOT_WEIGHTS = re.compile(r"index|idx|id|neuron|unit|unnamed: 0|.*(mask|_scale).*", re.IGNORECASE)
# One matrix that acts on the inputs and the state, concatenated in that order.
_JOINT_MATRIX = re.compile(r".*((rnn|cell).*kernel(:0)?|i2h\.weight)")
_ACTIVATION_NAMES = {"rectify": "relu", "logistic": "sigmoid", "retanh": "rectified-tanh"}
_MAX_CUES = 20  # the most cues that are assumed to share a matrix with the stimuli


class CandidateArrays:
    """The arrays that could be weights, each as (neurons, columns), keyed by its selection.

    Numbered vectors, such as I1 and I2, count as one matrix. Zeros and masks are left out.
    """

    def __init__(self, arrays: Arrays, given: Mapping[str, str]) -> None:
        self.arrays, self.given = arrays, dict(given)
        self.weights = {
            name: array
            for name, array in arrays.items()
            if array.dtype.kind in "biuf" and array.ndim <= 2 and array.any()
            if not _NOT_WEIGHTS.fullmatch(name) and np.isfinite(array).all()
            if not is_bookkeeping(name) and f"{name}_orig" not in arrays
        }
        shapes = Counter(array.shape for array in self.weights.values())
        for name, array in list(self.weights.items()):
            if shapes[array.shape] > 1 and (
                is_mask(name, array) or (is_diagonal(array) and np.isin(array, (-1, 0, 1)).all())
            ):
                del self.weights[name]
            elif _JOINT_MATRIX.fullmatch(name) and array.ndim == 2:
                self._split(name)
        self.neurons = _likeliest_size([array.shape for array in self.weights.values()])
        families: dict[str, Arrays] = {}
        for name, array in self.weights.items():
            if self.neurons in array.shape and not self.uses(self.given, name):
                joins = array.ndim == 1 and not _has_usual_name(name, "initial_state")
                stem = name.rstrip("0123456789").lower() + "#" if joins else name
                columns = array if len(array) == self.neurons else array.T
                families.setdefault(stem, {})[name] = columns.reshape(self.neurons, -1)
        self.columns = {}
        for family in families.values():
            names = sorted(family, key=lambda name: (len(name), name))  # I2 before I10
            self.columns[",".join(names)] = np.hstack([family[name] for name in names])

    def _split(self, name: str) -> None:
        array, axis = self.weights[name], int(name.endswith("weight"))
        inputs = array.shape[axis] - array.shape[1 - axis]
        if inputs > 0 and not any(
            min(a.shape) == max(a.shape) > 2 for a in self.weights.values() if a.ndim == 2
        ):
            first, rest = np.split(self.weights.pop(name), [inputs], axis)
            self.weights[f"{name}[{':, ' * axis}:{inputs}]"] = first
            self.weights[f"{name}[:, {inputs}:]" if axis else f"{name}[{inputs}:].T"] = rest

    def parts(self) -> list["CandidateArrays"]:
        """Split by prefix if several hold a square matrix, as a best and a last checkpoint may."""
        groups = dict.fromkeys(name.rpartition(".")[0] + "." for name in self.squares(self.given))
        if len(groups) < 2:
            return [self]
        ordered = sorted(groups, key=lambda group: "best" not in group)
        own = [{k: a for k, a in self.arrays.items() if k.startswith(group)} for group in ordered]
        return [
            pool
            for arrays in own
            if len((pool := CandidateArrays(arrays, {})).columns) > 2 and not self.given
        ] + [self]

    @staticmethod
    def uses(roles: Mapping[str, str], name: str) -> bool:
        """Whether any of these selections mentions the array."""
        whole = rf"(^|[,*+@/(])\s*{re.escape(name)}\s*(\.T\b|\.\.|[\[,*+@/)]|$)"
        return any(re.search(whole, text, re.IGNORECASE) for text in roles.values())

    def width(self, selection: str) -> int:
        return self.columns[selection].shape[1]

    def unused(self, roles: Mapping[str, str]) -> list[str]:
        return [name for name in self.columns if not self.uses(roles, name.split(",")[0])]

    def squares(self, roles: Mapping[str, str]) -> list[str]:
        """List the N × N arrays that have no role."""
        return [name for name in self.unused(roles) if self.width(name) == self.neurons > 1]

    def factors(self, roles: Mapping[str, str]) -> tuple[str, ...]:
        """Return two unused arrays that could be a recurrent matrix's factors, if any could."""
        narrow = [name for name in self.unused(roles) if 2 * self.width(name) < self.neurons]
        pairs = itertools.combinations(narrow, 2)
        return next((pair for pair in pairs if len({*map(self.width, pair)}) == 1), ())

    def fitting(self, role: str, roles: Mapping[str, str]) -> list[str]:
        """List the unused arrays whose shape suits this role, with the aptly named ones first."""
        if role == "recurrent":
            names = self.squares(roles)
        else:
            names = [name for name in self.unused(roles) if self.width(name) < self.neurons]
        if role in ("biases", "initial_state"):
            names = [name for name in names if self.width(name) == 1]
        if role == "gains":
            names = [a for a in names if 0 <= self.columns[a].min() <= self.columns[a].max() <= 1]
        return sorted(names, key=lambda name: not self.is_named(name, role))

    def named(self, role: str, roles: Mapping[str, str]) -> list[str]:
        return [name for name in self.fitting(role, roles) if self.is_named(name, role)]

    def is_named(self, name: str, role: str) -> bool:
        """Whether the name suggests this role. For a neutral PyTorch name, the shape decides."""
        if name.endswith("]") and name not in self.arrays:  # the first part of a joint matrix
            return role == "input_weights"
        if name.endswith((".weight", ".weight_orig")) and not any(
            _has_usual_name(name, usual) for usual in _USUAL_NAMES
        ):
            into_neurons = len(self.arrays[name]) == self.neurons
            return role == ("input_weights" if into_neurons else "output_weights")
        return _has_usual_name(name, role)


def likeliest(pool: CandidateArrays) -> Roles:
    """Make one guess: assign roles by name, and then by shape where that leaves no doubt."""
    roles = dict(pool.given)
    if "gains" not in roles:
        roles = _with_named_extras(pool, next(_recurrences(pool, roles, by_shape=False), roles))
    recurrent = is_recurrent(roles)
    for role in ("output_weights", "input_weights", "gains", "context_weights"):
        rival = {"gains": "context_weights", "context_weights": "gains"}.get(role)
        if role not in roles and rival not in roles and not (recurrent and role == "gains"):
            roles |= _first(role, pool.named(role, roles))
    if not roles and len(pool.columns) == 1:
        return _split_table(pool)
    rest = sorted(pool.fitting("input_weights", roles), key=pool.width)
    if "output_weights" not in roles and rest and len(rest) > ("input_weights" not in roles):
        narrowest = len(rest) == 1 or pool.width(rest[0]) < pool.width(rest[1])
        if narrowest and (len(rest) <= 2 or not recurrent):
            roles["output_weights"] = rest[0]
    if not recurrent and roles.keys().isdisjoint({"gains", "context_weights", "biases"}):
        roles |= _first("gains", pool.fitting("gains", roles))
    rest = pool.fitting("input_weights", roles)
    if "input_weights" not in roles and rest:
        if len(rest) == 1 or all(_stem(name).startswith("i") for name in rest):
            roles["input_weights"] = ",".join(rest)
        elif len(rest) == 2 and not recurrent and "gains" not in roles:
            roles |= dict(zip(("input_weights", "context_weights"), rest, strict=True))
    if "gains" in roles:
        return {r: text for r, text in roles.items() if r != "biases" or r in pool.given}
    return _with_output_biases(pool, roles)


def every_guess(
    pool: CandidateArrays, inputs: int, outputs: int, recurrent: bool
) -> Iterator[Roles]:
    """Yield the assignments of roles that suit trials of this size, the likelier ones first."""
    given = pool.given
    for core in _recurrences(pool, given, by_shape=True) if recurrent else [given]:
        extras = _with_named_extras(pool, core)
        for roles in _choices(pool, extras, "output_weights", outputs):
            for complete in _choices(pool, roles, "input_weights", inputs):
                complete = _with_output_biases(pool, complete)
                yield complete
                for role in ("biases", "initial_state")[: 1 + recurrent]:
                    if role not in complete:
                        yield from (complete | {role: x} for x in pool.fitting(role, complete))


def with_scales(pool: CandidateArrays, roles: Roles) -> Roles:
    """Multiply weights by any separate scale: ``wi`` by ``si``, or ``w`` by ``w_scale``."""
    scaled = dict(roles)
    for role in roles.keys() - pool.given.keys():
        name = roles[role]
        for scale in {re.sub(r"(?<![^.])w([io])$", r"s\1", name), f"{name}_scale"} - {name}:
            if (
                scale in pool.arrays
                and pool.arrays[scale].any()
                and (pool.arrays[scale] != 1).any()
            ):
                scaled[role] += f"*{scale}"
    return scaled


def with_masks(pool: CandidateArrays, roles: Roles, *, pruned_only: bool = False) -> Roles:
    """Multiply each array by its mask, if exactly one mask fits it.

    With `pruned_only`, do so only for layers that PyTorch has pruned, where there is no doubt.
    """

    def masked(name: str) -> str:
        applies = name in pool.arrays and (name.endswith("_orig") or not pruned_only)
        masks = masks_for(pool.arrays, name) if applies else []
        return f"{name}*{masks[0]}" if len(masks) == 1 else name

    return {
        role: text if role in pool.given else re.sub(r"[^,*+]+", lambda name: masked(name[0]), text)
        for role, text in roles.items()
    }


def stated(arrays: Arrays) -> dict[str, JsonValue]:
    """Return the activation and the step size, if the source's settings name exactly one."""
    values: dict[str, set[JsonValue]] = {}
    for name, array in arrays.items():
        if array.size == 1 and not is_bookkeeping(name):
            values.setdefault(re.split("[./]", name.lower())[-1], set()).add(array.item())

    def under(*names: str) -> set[JsonValue]:
        return set().union(*(values.get(name, ()) for name in names))

    words = under("activation", "hidden_activation", "nonlinearity", "transfer_function")
    steps = under("alpha") or {
        dt / tau
        for dt in under("dt")
        for tau in under("tau")
        if {type(dt), type(tau)} <= {int, float} and tau
    }
    found: dict[str, set[JsonValue]] = {
        "activation": {_ACTIVATION_NAMES.get(w := str(word).lower(), w) for word in words}
        & ACTIVATIONS.keys(),
        "step_size": {
            float(f"{step:.6g}") for step in steps if isinstance(step, float) and 0 < step <= 1
        },
    }
    return {name: options.pop() for name, options in found.items() if len(options) == 1}


def with_cues(pool: CandidateArrays, roles: Roles) -> Roles | None:
    """Split the input weights in half, since stimuli and as many cues often share one matrix."""
    name = roles.get("input_weights", "")
    if name not in pool.arrays or not roles.keys().isdisjoint({"gains", "context_weights"}):
        return None
    half, odd = divmod(min(pool.arrays[name].shape, default=1), 2)
    if odd or pool.arrays[name].ndim != 2 or half > _MAX_CUES:
        return None
    halves = (_columns(name, pool, f"{start}:{start + half}") for start in (0, half))
    return roles | dict(zip(("input_weights", "context_weights"), halves, strict=True))


def _recurrences(pool: CandidateArrays, roles: Roles, *, by_shape: bool) -> Iterator[Roles]:
    """Yield these roles with each matrix, or pair of factors, that could be the recurrence."""
    if "recurrent" in roles or {"m", "n"} <= roles.keys():
        yield roles
        return
    free = pool.fitting("m", roles)
    ms, ns = ([roles[role]] if role in roles else free for role in "mn")
    pairs = [
        {"m": m, "n": n}
        for m, n in itertools.product(ms, ns)
        if m != n and (m not in free or n not in free or pool.width(m) == pool.width(n))
    ]

    def is_named(pair: Roles) -> bool:
        names = [role if role in roles else _stem(pair[role]) for role in "mn"]
        return names in (["m", "n"], ["u", "v"])

    yield from (roles | pair for pair in pairs if is_named(pair))
    squares = pool.fitting("recurrent", roles) if roles.keys().isdisjoint("mn") else []
    if by_shape or len(squares) == 1 or len(pool.named("recurrent", roles)) == 1:
        yield from (roles | {"recurrent": name} for name in squares)
    if by_shape and not squares and not any(map(is_named, pairs)):
        others = [pair for pair in pairs if not is_named(pair)]
        yield from (roles | pair for pair in sorted(others, key=_named_otherwise))


def _named_otherwise(pair: Roles) -> int:
    return sum(_has_usual_name(name, role) for name in pair.values() for role in _USUAL_NAMES)


def _choices(pool: CandidateArrays, roles: Roles, role: str, width: int) -> list[Roles]:
    """Try each array of this width in this role, or else all the unused ones side by side."""
    if role in roles:
        return [roles]
    free = pool.fitting(role, roles)
    names = [name for name in free if pool.width(name) == width]
    other = "input_weights" if role == "output_weights" else "output_weights"
    if any(_has_usual_name(name, role) for name in names):
        names = [name for name in names if not _has_usual_name(name, other)]
    if role == "output_weights":  # usually (outputs, neurons), unless a name says more
        names.sort(
            key=lambda a: (not pool.is_named(a, role), len(pool.weights.get(a, ())) != width)
        )
    if not names and sum(map(pool.width, free)) == width:
        names = [",".join(free)]
    return [roles | {role: name} for name in names]


def _with_named_extras(pool: CandidateArrays, roles: Roles) -> Roles:
    found = {
        "biases": "+".join(pool.named("biases", roles)),
        "initial_state": "".join(pool.named("initial_state", roles)[: is_recurrent(roles)]),
    }
    return {role: text for role, text in found.items() if text} | roles


def _with_output_biases(pool: CandidateArrays, roles: Roles) -> Roles:
    readout = roles.get("output_weights")
    outputs = pool.width(readout) if readout in pool.columns else 1
    names = [name for name, array in pool.weights.items() if array.size == outputs]
    return (
        _first("output_biases", [name for name in names if _has_usual_name(name, "biases")]) | roles
    )


def _likeliest_size(shapes: list[tuple[int, ...]]) -> int:
    """Guess the number of neurons: the most common length, favouring each matrix's longer axis."""
    votes: Counter[int] = Counter()
    for shape in shapes:
        votes.update([*set(shape), max(shape, default=1)])
    return max(votes.keys() - {1}, key=lambda length: (votes[length], length), default=0)


def _first(role: str, names: list[str]) -> Roles:
    return {role: names[0]} if names else {}


def _has_usual_name(selection: str, role: str) -> bool:
    return bool(re.fullmatch(_USUAL_NAMES[role], _stem(selection)))


def _stem(selection: str) -> str:
    name, several, _ = selection.lower().partition(",")
    name = name.rstrip("0123456789") if several else name
    return re.split("[./]", re.sub(r"[._ /]?weights?|_orig$|:0$", "", name))[-1].strip("_ ")


def _columns(name: str, pool: CandidateArrays, index: str) -> str:
    return f"{name}[:, {index}]" if len(pool.arrays[name]) == pool.neurons else f"{name}[{index}]"


def _split_table(pool: CandidateArrays) -> Roles:
    """Split a single matrix into w, then I, then as many columns of gains or context weights."""
    (name, columns), *_ = pool.columns.items()
    width = columns.shape[1]
    if not 3 <= width <= 1 + 2 * _MAX_CUES or width == pool.neurons or name not in pool.arrays:
        return {}
    middle = 1 + width // 2
    last = (
        "gains"
        if 0 <= columns[:, middle:].min() <= columns[:, middle:].max() <= 1
        else "context_weights"
    )
    indices = {"output_weights": "0", "input_weights": f"1:{middle}", last: f"{middle}:{width}"}
    return {role: _columns(name, pool, index) for role, index in indices.items()}
