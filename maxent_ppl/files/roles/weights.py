"""The arrays that were picked for each role, oriented with the neurons on the first axis."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn

from .rank_one import factorize
from .selection import Part, select

_PER_NEURON = ("m", "n", "input_weights", "output_weights", "context_weights", "gains", "biases")


def option(name: str) -> str:
    """Return the command-line flag for an argument's name."""
    return "--" + name.replace("_", "-")


class RoleArrays:
    """The arrays that were selected for each role, with checks of their shapes."""

    def __init__(
        self, arrays: Mapping[str, np.ndarray], roles: Mapping[str, str], neuron_axis: int | None
    ) -> None:
        self.parts = {role: select(arrays, text, option(role)) for role, text in roles.items()}
        self.neuron_axis = neuron_axis
        anchor = next(role for role in ("recurrent", "m", "output_weights") if role in roles)
        part = self.single(anchor) if anchor == "recurrent" else self.parts[anchor][0]
        self.anchor = f"{part.label!r} ({option(anchor)}), of shape {part.values.shape},"
        # A matrix has the neurons along the axis that it shares with the other weights.
        shapes = [one.values.shape for role in _PER_NEURON for one in self.parts.get(role, [])]
        lengths = [length for length in part.values.shape if length > 1]
        self.neurons = max(lengths, key=lambda n: (sum(n in s for s in shapes), n), default=1)
        if anchor == "recurrent" and part.values.shape != (self.neurons, self.neurons):
            advice = "Pick the N × N matrix. For a GRU or an LSTM, give no roles."
            raise self.refusal(anchor, part, f"but must be square. {advice}")

    def is_vector(self, role: str) -> bool:
        """Whether the role is absent, or has one number per neuron."""
        return role not in self.parts or self.matrix(role).shape[1] == 1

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

    def vector(self, role: str) -> Float[np.ndarray, " neurons"]:
        part = self.single(role)
        shape = part.values.shape
        if part.values.size == 0 or sum(length > 1 for length in shape) > 1:
            first = "[:, 0]" if shape[0] >= shape[-1] else "[0]"
            advice = f"but must hold one number a neuron. Pick a slice, such as {first}."
            raise self.refusal(role, part, advice)
        if role == "biases" and part.values.size == 1:
            return np.full(self.neurons, part.values.item())
        if part.values.size != self.neurons:
            raise self.mismatch(role, part)
        return part.values.ravel()

    def optional(self, role: str) -> Floats | None:
        return self.vector(role) if role in self.parts else None

    def output_biases(self, outputs: int) -> Floats | None:
        if "output_biases" not in self.parts:
            return None
        values = np.concatenate([part.values.ravel() for part in self.parts["output_biases"]])
        if values.size not in (1, outputs):
            advice = f"but there are {outputs} outputs. Give one bias for each."
            raise self.refusal("output_biases", self.parts["output_biases"][0], advice)
        return np.broadcast_to(values, outputs)

    def matrix(self, role: str) -> Float[np.ndarray, "neurons columns"]:
        return np.hstack([self.columns(role, part) for part in self.parts[role]])

    def columns(self, role: str, part: Part) -> Float[np.ndarray, "neurons columns"]:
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
        """Factor the recurrent matrix into m and n, with m's sign chosen to match the readout."""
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
