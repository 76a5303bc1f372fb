"""The fields of an `RNN`, kept apart so that its simulation need not import the class."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import checks, limits
from maxent_ppl.support.results import Settings

from ..base import ArrayNetwork


@dataclass(frozen=True, init=False, eq=False, repr=False)
class RNNParameters(ArrayNetwork):
    """The weights and options of an `RNN`, whose docstring describes them."""

    m: Float[np.ndarray, "neurons rank"] | None
    n: Float[np.ndarray, "neurons rank"] | None
    input_weights: Float[np.ndarray, "neurons inputs"]
    output_weights: Float[np.ndarray, "neurons outputs"]
    biases: Float[np.ndarray, " neurons"] | None
    output_biases: Float[np.ndarray, " outputs"] | None
    initial_state: Float[np.ndarray, " neurons"] | None
    activation: str
    form: str
    readout: str
    step_size: float | Float[np.ndarray, " neurons"]
    noise: float
    settings: Settings
    _matrix: Float[np.ndarray, "neurons neurons"] | None = field(init=False)  # J, if it was given

    _axes: ClassVar = {
        "recurrent": ("neuron", "sending_neuron"),
        "m": ("neuron", "rank"),
        "n": ("neuron", "rank"),
        "input_weights": ("neuron", "input"),
        "output_weights": ("neuron", "output"),
        "biases": ("neuron",),
        "output_biases": ("output",),
        "initial_state": ("neuron",),
        "step_size": ("neuron",),
    }
    _options = ("activation", "form", "readout", "step_size", "noise")

    @property
    def recurrent(self) -> Float[np.ndarray, "neurons neurons"]:
        """The matrix J, with row i onto neuron i. If m and n were given, it is built each time."""
        if self._matrix is not None:
            return self._matrix
        assert self.m is not None
        assert self.n is not None
        limits.require_memory(8 * self.neurons**2, "The recurrent matrix", "Use m and n.")
        return checks.read_only(self.m @ (self.n.T / self.neurons))

    @property
    def neurons(self) -> int:
        return len(self.input_weights)

    @property
    def inputs(self) -> int:
        return self.input_weights.shape[1]

    @property
    def outputs(self) -> int:
        return self.output_weights.shape[1]
