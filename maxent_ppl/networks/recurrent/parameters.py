"""The weights and options of an `RNN`, which is all that its simulation and its layer need."""

from dataclasses import dataclass, field
from typing import ClassVar

from maxent_ppl.support import checks, limits
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.results import Settings

from ..base import ArrayNetwork


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Parameters(ArrayNetwork):
    """`RNN` describes the fields."""

    m: Floats | None
    n: Floats | None
    input_weights: Floats
    output_weights: Floats
    biases: Floats | None
    output_biases: Floats | None
    initial_state: Floats | None
    activation: str
    form: str
    readout: str
    step_size: float | Floats
    noise: float
    settings: Settings
    _matrix: Floats | None = field(init=False)  # J, if it was given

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
    def recurrent(self) -> Floats:
        """J, (neurons, neurons), whose row i is onto neuron i. From m and n, it is built anew."""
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
