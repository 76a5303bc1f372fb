"""Binary, continuous or fixed gains for any target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.populations import Grouping
from maxent_ppl.support.types import Floats

from .draws import PatternTable, draw_by_rejection
from .law import Achieved, DriveMoments
from .measures import Nodes, cube_nodes, density, measure_of
from .vertices import bits, vertex_gaps


@dataclass(frozen=True, eq=False)
class GeneralLaw:
    """A `GainLaw` for any target, with a full matrix G."""

    gains: str | Float[np.ndarray, "neurons contexts"]
    G: Float[np.ndarray, "inputs contexts"]

    @property
    def contexts(self) -> int:
        return self.G.shape[1]

    def drive(self, D: Float[np.ndarray, "*batch contexts"]) -> Float[np.ndarray, "*batch inputs"]:
        return D @ self.G.T

    def gap(self, D: Float[np.ndarray, "*batch contexts"]) -> Float[np.ndarray, " *batch"]:
        drive = self.drive(D)
        return 1 - np.einsum("...a,...a->...", drive, drive)

    def achieved(self, refined: bool = False) -> Achieved:
        measure = measure_of(self.gains, self.contexts, refined)
        gaps, _ = measure.gaps(self.G)
        probability, log_normaliser = density(measure, gaps)
        coupling = measure.second_moment(probability / gaps) @ self.G.T
        squares = (coupling * self.G.T).sum(0)
        return Achieved(log_normaliser, squares, coupling, mean_Q=float(probability @ (1 - gaps)))

    def drive_moments(self, grouping: Grouping) -> DriveMoments:
        nodes = self._nodes(grouping)
        gaps = self.gap(nodes.points)
        probability, _ = density(nodes, gaps)
        membership = grouping.membership(nodes.points)
        moments = []
        for population in range(len(grouping.patterns)):
            members = membership == population
            fraction = probability[members].sum()
            weights = probability[members] / gaps[members]
            drive = self.drive(nodes.points[members])
            features = np.column_stack([np.ones(len(drive)), drive[:, grouping.inputs]])
            sums = (features.T * weights) @ features, weights @ drive**2
            moments.append((fraction, *(part / (fraction or np.nan) for part in sums)))
        return DriveMoments._make(map(np.array, zip(*moments, strict=True)))

    def _nodes(self, grouping: Grouping) -> Nodes:
        if not isinstance(self.gains, str):
            return Nodes(self.gains, 1 / len(self.gains), fixed=True)
        if self.gains == "binary":
            return Nodes(bits(np.arange(2**self.contexts), self.contexts), 1.0, fixed=False)
        splits = tuple(zip(grouping.by, grouping.split, strict=True))
        return cube_nodes(self.contexts, splits=splits)

    def draw(self, rng: np.random.Generator, out: Floats) -> Floats:
        if not isinstance(self.gains, str):
            out[:] = rng.choice(self.gains, len(out))
            return self.gap(out)
        if self.gains == "binary":
            return self.vertices.draw(rng, out)
        return draw_by_rejection(rng, out, self.gap, self._smallest_gap, (self.G**2).sum(0))

    @cached_property
    def vertices(self) -> PatternTable:
        return PatternTable(vertex_gaps(self.G))

    @cached_property
    def _smallest_gap(self) -> float:
        return float(self.vertices.gaps.min())
