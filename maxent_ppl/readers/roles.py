"""From a file's arrays and the role of each to a network."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn
from ..network import Network
from ..recurrent.rnn import RankOneRNN
from ..support import checks
from ..support.checks import Floats
from .rank_one import factorize
from .selection import Part, select

ROLES = (
    "output_weights",
    "input_weights",
    "gains",
    "context_weights",
    "m",
    "n",
    "recurrent",
    "biases",
)


class Conventions(NamedTuple):
    """What a file of weights leaves unsaid."""

    activation: str | None = None
    cue_amplitude: float = 1.0
    divided_by_n: bool = True
    neuron_axis: int | None = None


def option(name: str) -> str:
    return "--" + name.replace("_", "-")


def is_recurrent(roles: Mapping[str, str]) -> bool:
    return not roles.keys().isdisjoint({"m", "n", "recurrent"})


def missing(roles: Mapping[str, str], conventions: Conventions) -> list[str]:
    """The options without which these roles make no network."""
    if is_recurrent(roles):
        needed = ["input_weights", "context_weights"] + ["m", "n"] * ("recurrent" not in roles)
    else:
        needed = ["output_weights", "input_weights"]
    options = [option(role) for role in needed if role not in roles]
    if "context_weights" in roles or is_recurrent(roles):
        return options + ["--activation"] * (conventions.activation is None)
    return options + ["--gains or --context-weights"] * ("gains" not in roles)


def require_compatible(roles: Mapping[str, str], conventions: Conventions) -> None:
    """Refuse options that would otherwise be ignored."""
    given = {*roles}
    given |= {"activation"} if conventions.activation else set()
    given |= {"cue_amplitude"} if conventions.cue_amplitude != 1 else set()
    clashes = {
        "recurrent": ("m", "n"),
        "gains": (
            "context_weights",
            "m",
            "n",
            "recurrent",
            "biases",
            "activation",
            "cue_amplitude",
        ),
    }
    for name, others in clashes.items():
        if name in given and (other := next((key for key in others if key in given), None)):
            reason = {
                "recurrent": "m and n are the factors of the recurrent matrix",
                "gains": "gains make a linear feed-forward network; others take --context-weights",
            }[name]
            raise InputError(
                f"{option(name)} and {option(other)} do not go together: {reason}. Give only one."
            )


def assemble(
    arrays: Mapping[str, np.ndarray],
    roles: Mapping[str, str],
    conventions: Conventions,
    settings: Mapping[str, Any] | None = None,
) -> Network | RankOneRNN:
    """The network, from roles of which none is `missing`."""
    weights = _Weights(arrays, roles, conventions.neuron_axis)
    scale = 1 if conventions.divided_by_n else weights.neurons
    w = scale * weights.vector("output_weights") if "output_weights" in roles else None
    I = weights.matrix("input_weights")
    if "gains" in roles:
        assert w is not None
        for part in weights.parts["gains"]:
            checks.unit_interval(part.values, f"Array {part.label!r} (--gains)")
        return Network(w, I, weights.matrix("gains"), settings=settings)
    H = conventions.cue_amplitude * weights.matrix("context_weights")
    if "biases" in roles:
        H = H + weights.vector("biases")[:, None]
    activation = conventions.activation
    assert activation is not None
    if not is_recurrent(roles):
        assert w is not None
        return Network(w, I, context_weights=H, activation=activation, settings=settings)
    m, n = weights.factors(w) if "recurrent" in roles else map(weights.vector, "mn")
    return RankOneRNN(
        m=m,
        n=scale * n,
        input_weights=I,
        context_weights=H,
        activation=activation,
        output_weights=w,
        settings=settings,
    )


class _Weights:
    """The selected arrays, turned so that neurons run along the first axis."""

    def __init__(
        self, arrays: Mapping[str, np.ndarray], roles: Mapping[str, str], neuron_axis: int | None
    ) -> None:
        self.parts = {role: select(arrays, text, option(role)) for role, text in roles.items()}
        self.neuron_axis = neuron_axis
        anchor = next(role for role in ("recurrent", "m", "output_weights") if role in roles)
        part = self.single(anchor)
        self.neurons = max(part.values.shape, default=1)
        self.anchor = f"{part.label!r} ({option(anchor)}), of shape {part.values.shape},"
        if anchor != "recurrent":
            self.vector(anchor)
        elif part.values.shape != (self.neurons, self.neurons):
            raise self.refusal(anchor, part, "but must be square. Pick the N × N matrix.")

    def refusal(self, role: str, part: Part, problem: str) -> InputError:
        shape = part.values.shape
        return InputError(f"Array {part.label!r} ({option(role)}) has shape {shape}, {problem}")

    def mismatch(self, role: str, part: Part) -> InputError:
        problem = f"but {self.anchor} has {self.neurons} neurons. Check the names and slices."
        return self.refusal(role, part, problem)

    def single(self, role: str) -> Part:
        if len(parts := self.parts[role]) > 1:
            labels = ", ".join(repr(part.label) for part in parts)
            raise InputError(f"{option(role)} takes one array, but was given {labels}. Pick one.")
        return parts[0]

    def vector(self, role: str) -> Floats:
        part = self.single(role)
        shape = part.values.shape
        if part.values.size == 0 or sum(length > 1 for length in shape) > 1:
            first = "[:, 0]" if shape[0] >= shape[-1] else "[0]"
            note = " Only networks of rank one can be read." if role in ("m", "n") else ""
            advice = f"but must hold one number a neuron. Pick a slice, such as {first}.{note}"
            raise self.refusal(role, part, advice)
        if role == "biases" and part.values.size == 1:
            return np.full(self.neurons, part.values.item())
        if part.values.size != self.neurons:
            raise self.mismatch(role, part)
        return part.values.ravel()

    def matrix(self, role: str) -> Floats:
        return np.hstack([self.columns(role, part) for part in self.parts[role]])

    def columns(self, role: str, part: Part) -> Floats:
        values = part.values.squeeze() if part.values.ndim > 2 else part.values
        if values.ndim > 2 or values.size == 0:
            raise self.refusal(role, part, "but must be a vector or a matrix. Pick a slice.")
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        axes = [axis for axis in (0, 1) if values.shape[axis] == self.neurons]
        if not axes:
            raise self.mismatch(role, part)
        if len(axes) == 2 and self.neurons > 1:
            if self.neuron_axis is None:
                advice = "Give --neuron-axis 0 if each row is a neuron, or 1 if each column is."
                raise self.refusal(role, part, f"so either axis could be the neurons. {advice}")
            axes = [self.neuron_axis]
        return values.T if axes[0] else values

    def factors(self, readout: Floats | None) -> tuple[Floats, Floats]:
        """m and n of the recurrent matrix, with m on the side of the readout."""
        part = self.single("recurrent")
        m, n = factorize(part.values, f"Array {part.label!r} (--recurrent)")
        inputs = self.parts["input_weights"] + self.parts["context_weights"]
        # Where inputs enter as W @ x, the recurrence is J @ r. Beside x @ W, people write both.
        if self.neuron_axis is None and any(
            piece.values.ndim == 2 and len(piece.values) != self.neurons for piece in inputs
        ):
            advice = (
                "which leaves its direction open. Give --neuron-axis 0 if row i holds the weights "
                "onto neuron i (J @ r, or r @ J.T), or 1 if column i does (r @ J)."
            )
            raise self.refusal("recurrent", part, advice)
        if self.neuron_axis == 1:
            m, n = n, m
        size = np.sqrt(np.mean(m**2))
        if readout is None:
            warn(
                f"{part.label!r} fixes m only up to its sign, so a readout along m may be "
                "inverted. Give --output-weights."
            )
        elif readout @ m < 0:
            size = -size
        return m / size, n * size
