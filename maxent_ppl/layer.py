"""A layer of neurons, which is what maximum entropy sees in any network."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .results import Settings, assign, relock, same_contents, tree_of
from .support import checks
from .support.activations import activation_named
from .support.checks import Floats

if TYPE_CHECKING:
    import xarray as xr

_BLOCK = 2**18  # activations held at once


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Layer:
    """N neurons that answer a probe z with ``mean(w φ(x·z))``.

    Attributes:
        incoming: x, (neurons, incoming). A bias is a weight whose probe is always 1.
        outgoing: w, (neurons, outgoing).
        activation: ``"tanh"``, ``"relu"``, ``"erf"``, ``"softplus"``, ``"sigmoid"`` or
            ``"rectified-tanh"``.
        settings: How the layer was made.

    >>> Layer([[1.0], [-1.0]], [[2.0], [-2.0]], "relu")([[0.5], [-3.0]])
    array([[ 0.5],
           [-3. ]])
    """

    incoming: Floats
    outgoing: Floats
    activation: str
    settings: Settings

    def __init__(
        self,
        incoming: ArrayLike,
        outgoing: ArrayLike,
        activation: str = "tanh",
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        activation_named(activation)
        x = checks.array(incoming, "incoming", neurons=None, incoming=None)
        w = checks.columns(outgoing, "outgoing", neurons=len(x), outgoing=None)
        assign(self, incoming=x, outgoing=w, activation=activation, settings=Settings(settings))

    @property
    def neurons(self) -> int:
        return len(self.incoming)

    @property
    def incoming_variance(self) -> Floats:
        """mean(x_b²), (incoming,). Like the constraint, it is not centred."""
        return np.mean(self.incoming**2, axis=0)

    @property
    def outgoing_variance(self) -> Floats:
        """mean(w_r²), (outgoing,)."""
        return np.mean(self.outgoing**2, axis=0)

    def __call__(self, probes: ArrayLike) -> Floats:
        """The responses (..., outgoing) to `probes` (..., incoming)."""
        z = checks.last_axis(probes, "probes", self.incoming.shape[1])
        rows, phi = z.reshape(-1, z.shape[-1]), activation_named(self.activation).function
        total = np.empty((len(rows), self.outgoing.shape[1]))
        step = max(_BLOCK // self.neurons, 1)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            total[block] = phi(rows[block] @ self.incoming.T) @ self.outgoing
        return total.reshape(*z.shape[:-1], total.shape[1]) / self.neurons

    def to_datatree(self) -> "xr.DataTree":
        variables = {
            "incoming": (("neuron", "incoming_weight"), self.incoming),
            "outgoing": (("neuron", "outgoing_weight"), self.outgoing),
        }
        return tree_of(variables, {"activation": self.activation, "settings": self.settings.json})

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        x, w = (tree.dataset[name].values for name in ("incoming", "outgoing"))
        return cls(x, w, tree.attrs["activation"], Settings.of(tree))

    __eq__ = same_contents
    __setstate__ = relock

    def __repr__(self) -> str:
        return (
            f"Layer(neurons={self.neurons}, incoming={self.incoming.shape[1]}, "
            f"outgoing={self.outgoing.shape[1]}, activation={self.activation!r})"
        )
