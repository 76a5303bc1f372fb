"""One layer of neurons. The maximum-entropy theory describes every network as such a layer."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, seeds, shapes
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings, assign
from maxent_ppl.support.types import JsonValue
from maxent_ppl.tasks.trials import Trials, inputs_of

from .base import ArrayNetwork, Function, Names, in_jax, numbered

if TYPE_CHECKING:
    import xarray as xr

_MAX_ACTIVATIONS = 2**18  # activations held at once


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Layer(ArrayNetwork):
    """One hidden layer of N neurons, which maps an input vector z to ``mean(w φ(x·z))``.

    The mean is over neurons, each with incoming weights x and outgoing weights w. An input vector
    is called a probe.

    Attributes:
        incoming: x, (neurons, incoming). A bias is a weight whose input is always 1.
        outgoing: w, (neurons, outgoing).
        activation: The function φ: ``"tanh"``, ``"relu"``, ``"erf"``, ``"softplus"``, ``"sigmoid"``
            or ``"rectified-tanh"``.
        settings: How the layer was made.
        biased: Whether the last incoming weight is a bias. If so, trials omit its input of 1.
        output_biases: Biases that `run` adds to the outputs, (outgoing,), or None. Calling the
            layer on probes does not add them.
        names: Labels for the incoming and for the outgoing weights.

    >>> Layer([[1.0], [-1.0]], [[2.0], [-2.0]], "relu")([[0.5], [-3.0]])
    array([[ 0.5],
           [-3. ]])
    """

    incoming: Float[np.ndarray, "neurons incoming"]
    outgoing: Float[np.ndarray, "neurons outgoing"]
    activation: str
    settings: Settings
    biased: bool
    output_biases: Float[np.ndarray, " outgoing"] | None
    names: Names

    _axes: ClassVar = {
        "incoming": ("neuron", "incoming_weight"),
        "outgoing": ("neuron", "outgoing_weight"),
        "output_biases": ("outgoing_weight",),
    }
    _options = ("activation", "biased", "names")

    def __init__(
        self,
        incoming: ArrayLike,
        outgoing: ArrayLike,
        activation: str = "tanh",
        settings: Mapping[str, JsonValue] | None = None,
        *,
        biased: bool = False,
        output_biases: ArrayLike | None = None,
        names: Sequence[Sequence[str]] | None = None,
    ) -> None:
        activation_named(activation)
        x = checks.array(incoming, "incoming", neurons=None, incoming=None)
        w = shapes.per_neuron(outgoing, "outgoing", len(x), outgoing=None)
        assign(self, incoming=x, outgoing=w, activation=activation, settings=Settings(settings))
        num_in, num_out = x.shape[1], w.shape[1]
        if not names:
            labels = (*numbered("x", num_in - 1), "b") if biased else numbered("x", num_in)
            names = labels, numbered("w", num_out)
        if [len(labels) for labels in names] != [num_in, num_out]:
            raise InputError(
                f"names must hold two lists, of {num_in} incoming and {num_out} outgoing labels."
            )
        assign(self, biased=bool(biased), names=tuple(tuple(map(str, labels)) for labels in names))
        assign(
            self,
            output_biases=shapes.optional_vector(output_biases, "output_biases", outgoing=num_out),
        )

    @property
    def neurons(self) -> int:
        return len(self.incoming)

    @property
    def incoming_variance(self) -> Float[np.ndarray, " incoming"]:
        """The mean square of each incoming weight, (incoming,). The mean is not subtracted."""
        return np.mean(self.incoming**2, axis=0)

    @property
    def outgoing_variance(self) -> Float[np.ndarray, " outgoing"]:
        """The mean square of each outgoing weight, (outgoing,). The mean is not subtracted."""
        return np.mean(self.outgoing**2, axis=0)

    def __call__(self, probes: ArrayLike) -> Float[np.ndarray, "... outgoing"]:
        """Return the layer's responses, (..., outgoing), to `probes`, (..., incoming)."""
        z = checks.last_axis(probes, "probes", self.incoming.shape[1])
        rows, phi = z.reshape(-1, z.shape[-1]), activation_named(self.activation).function
        total = np.empty((len(rows), self.outgoing.shape[1]))
        block_size = max(_MAX_ACTIVATIONS // self.neurons, 1)
        for start in range(0, len(rows), block_size):
            block = slice(start, start + block_size)
            total[block] = phi(rows[block] @ self.incoming.T) @ self.outgoing
        return total.reshape(*z.shape[:-1], total.shape[1]) / self.neurons

    @property
    def used(self) -> tuple[Bool[np.ndarray, " incoming"], Bool[np.ndarray, " outgoing"]]:
        """Boolean masks of the incoming and outgoing weights that are nonzero in some neuron."""
        incoming, outgoing = self.incoming.any(0), self.outgoing.any(0)
        if not (np.any(incoming) and np.any(outgoing)):
            raise InputError(
                f"Every {'outgoing' if np.any(incoming) else 'incoming'} weight is 0, so the "
                "neurons compute nothing. Check which arrays were given as the weights."
            )
        return np.asarray(incoming), np.asarray(outgoing)

    # `PlainNetwork` describes these.

    @property
    def rank(self) -> int:
        return 0

    def _in_jax(self, *, hidden: bool) -> Function:
        return in_jax("layer", activation=self.activation, biased=self.biased, hidden=hidden)

    def connectivity(self, trials: Trials | None = None) -> dict[str, Floats]:
        matrices = super().connectivity(trials)
        return matrices | ({"input": matrices["input"][:, :-1]} if self.biased else {})

    def as_general(self, trials: Trials) -> Self:
        return self

    def run(self, trials: Trials, seed: seeds.Seed = 0) -> Float[np.ndarray, "trials outgoing"]:
        outputs = self(self._probes(trials))
        return outputs if self.output_biases is None else outputs + self.output_biases

    def as_layer(self) -> "Layer":
        incoming, outgoing = self.used
        x, w = self.incoming[:, incoming], self.outgoing[:, outgoing]
        return Layer(x, w, self.activation, names=self.weight_names())

    def weight_names(self) -> Names:
        incoming, outgoing = (
            tuple(compress(*pair)) for pair in zip(self.names, self.used, strict=True)
        )
        return incoming, outgoing

    def probes(self, trials: Trials, seed: seeds.Seed = 0) -> Float[np.ndarray, "trials 1 used"]:
        return self._probes(trials)[:, None, self.used[0]]

    def with_neurons(
        self, layer: "Layer", settings: Mapping[str, JsonValue] | None = None
    ) -> "Layer":
        checks.instance(layer, "layer", Layer, "as_layer, or Layer(incoming, outgoing, activation)")
        incoming, outgoing = self.used
        wanted = (int(incoming.sum()), int(outgoing.sum()), self.activation)
        if (layer.incoming.shape[1], layer.outgoing.shape[1], layer.activation) != wanted:
            raise InputError(
                "The new neurons need {} incoming and {} outgoing weights and the activation {!r}, "
                "like those of as_layer(), but are {!r}.".format(*wanted, layer)
            )
        x, w = (np.zeros((layer.neurons, len(mask))) for mask in (incoming, outgoing))
        x[:, incoming], w[:, outgoing] = layer.incoming, layer.outgoing
        return replace(self, incoming=x, outgoing=w, settings=Settings(settings))

    def _probes(self, trials: Trials) -> Floats:
        u = inputs_of(trials, self.incoming.shape[1] - self.biased, recurrent=False)
        return np.column_stack([u, np.ones(len(u))]) if self.biased else u

    def to_datatree(self) -> "xr.DataTree":
        tree = super().to_datatree()
        tree.attrs |= {"biased": int(self.biased), "names": json.dumps(self.names)}
        return tree

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        return cls(**cls._stored(tree) | {"names": json.loads(tree.attrs.get("names", "null"))})

    def __repr__(self) -> str:
        return (
            f"Layer(neurons={self.neurons}, incoming={self.incoming.shape[1]}, "
            f"outgoing={self.outgoing.shape[1]}, activation={self.activation!r})"
        )
