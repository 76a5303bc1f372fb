"""A function for a layer to compute, given by examples."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.results import Result, Summary, arrays_table, assign, tree_of

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Responses(Result):
    """A task for one layer of neurons, given as examples of its input and output.

    Each example is an input vector z, called a probe, and a target y. The layer must satisfy
    ``mean(w φ(x·z)) = y``, where the mean is over neurons with incoming weights x and outgoing
    weights w.

    Attributes:
        probes: The inputs z, (probes, incoming). For a bias, add a column of ones.
        targets: The outputs y, (probes, outgoing).
        activation: The name of the activation function φ. `Layer` lists the choices.

    >>> Responses([[-1.0, 1.0], [1.0, 1.0]], [0.0, 0.5], "relu")
    Responses(probes=2, incoming=2, outgoing=1, activation='relu')
    """

    probes: Float[np.ndarray, "probes incoming"]
    targets: Float[np.ndarray, "probes outgoing"]
    activation: str

    def __init__(self, probes: ArrayLike, targets: ArrayLike, activation: str = "tanh") -> None:
        activation_named(activation)
        z = checks.array(probes, "probes", probes=None, incoming=None)
        y = checks.columns(targets, "targets", probes=len(z), outgoing=None)
        assign(self, probes=z, targets=y, activation=activation)

    def to_datatree(self) -> "xr.DataTree":
        variables = {
            "probes": (("probe", "incoming_weight"), self.probes),
            "targets": (("probe", "outgoing_weight"), self.targets),
        }
        return tree_of(variables, {"activation": self.activation})

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        z, y = (tree.dataset[name].values for name in ("probes", "targets"))
        return cls(z, y, tree.attrs["activation"])

    def _summary(self) -> Summary:
        table = arrays_table(probes=self.probes, targets=self.targets)
        return Summary(repr(self), ["A layer is to answer each probe with its target."], {}, table)

    def __repr__(self) -> str:
        return (
            f"Responses(probes={len(self.probes)}, incoming={self.probes.shape[1]}, "
            f"outgoing={self.targets.shape[1]}, activation={self.activation!r})"
        )
