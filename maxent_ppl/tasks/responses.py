"""A function for a layer to compute, given by examples."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from numpy.typing import ArrayLike

from maxent_ppl.support import checks
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.results import Result, Summary, arrays_table, assign, tree_of

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Responses(Result):
    """Answer each probe z with its target: ``mean(w φ(x·z)) = y``.

    Attributes:
        probes: z, (probes, incoming). For a bias, add a column of ones.
        targets: y, (probes, outgoing).
        activation: φ; see `Layer`.

    >>> Responses([[-1.0, 1.0], [1.0, 1.0]], [0.0, 0.5], "relu")
    Responses(probes=2, incoming=2, outgoing=1, activation='relu')
    """

    probes: Floats
    targets: Floats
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
