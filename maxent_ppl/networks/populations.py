"""The paper's statistics of each population of neurons, for a distribution or a network.

A population is the set of neurons that are on or off in the same chosen contexts.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from maxent_ppl.support import checks
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Indices: TypeAlias = int | Sequence[int] | None

MIN_NEURONS = 4  # below this a correlation has no standard error
_MAX_CONDITIONS = 2


@dataclass(frozen=True)
class Grouping:
    """How neurons are divided into populations, and which inputs are reported.

    Attributes:
        by: The contexts, counted from 0, whose gains define the populations.
        split: For each of them, the gain above which a neuron counts as on.
        inputs: The inputs, counted from 0, whose correlations are reported.
    """

    by: tuple[int, ...]
    split: tuple[float, ...]
    inputs: tuple[int, ...]

    @classmethod
    def checked(
        cls,
        shape: tuple[int, int],
        by: Indices = None,
        split: ArrayLike = 0.5,
        inputs: Indices = None,
    ) -> Self:
        """Validate the user's arguments, for a task whose `shape` is (contexts, inputs)."""
        by = _indices(by, "by", shape[0], default=min(shape[0], 2))
        if len(by) > _MAX_CONDITIONS:
            raise InputError(f"by names {len(by)} contexts. Condition on one or two.")
        splits = checks.finite(split, "split")
        if splits.shape not in ((), (len(by),)) or splits.min() < 0 or splits.max() >= 1:
            raise InputError("split must be a gain in [0, 1), or one such gain per context in by.")
        inputs = _indices(inputs, "inputs", shape[1], default=shape[1] if shape[1] <= 3 else 2)
        return cls(by, tuple(np.broadcast_to(splits, len(by)).tolist()), inputs)

    @property
    def patterns(self) -> list[tuple[int, ...]]:
        """Each population's pattern: off (0) or on (1) in each context of `by`."""
        return list(itertools.product((0, 1), repeat=len(self.by)))

    @property
    def labels(self) -> list[str]:
        return [f"({','.join(map(str, pattern))})" for pattern in self.patterns]

    @property
    def weight_names(self) -> list[str]:
        """Labels for the output and input weights. As in the paper, inputs count from 1."""
        return ["w", *(f"I{a + 1}" for a in self.inputs)]

    def membership(
        self, gains: Float[np.ndarray, "neurons contexts"]
    ) -> Int[np.ndarray, " neurons"]:
        """Return each neuron's population, as an index into `patterns`."""
        return (gains[:, self.by] > self.split) @ (1 << np.arange(len(self.by))[::-1])


@dataclass(frozen=True)
class PopulationMoments:
    """The second moments of the weights in each population, or NaN if it has too few neurons.

    Attributes:
        fraction: The share of neurons, (populations,).
        covariance: The covariance of w and the reported input weights, (populations, 1 + reported,
            1 + reported).
        total_input_variance: Σ_a Var(I_a) over all `inputs`, (populations,).
        neurons: The number of neurons in each population, or None for a distribution.
    """

    grouping: Grouping
    inputs: int
    fraction: Float[np.ndarray, " populations"]
    covariance: Float[np.ndarray, "populations weights weights"]
    total_input_variance: Float[np.ndarray, " populations"]
    neurons: Int[np.ndarray, " populations"] | None = None

    @classmethod
    def of_neurons(
        cls,
        w: Float[np.ndarray, " neurons"],
        I: Float[np.ndarray, "neurons inputs"],
        D: Float[np.ndarray, "neurons contexts"],
        grouping: Grouping,
    ) -> Self:
        """Compute the sample moments of a network's weights, centred within each population."""
        membership, populations = grouping.membership(D), len(grouping.patterns)
        neurons = np.bincount(membership, minlength=populations)
        size = len(grouping.weight_names)
        covariance = np.full((populations, size, size), np.nan)
        total = np.full(populations, np.nan)
        for population in np.flatnonzero(neurons >= MIN_NEURONS):
            members = membership == population
            inputs = I[members]
            covariance[population] = np.cov(w[members], inputs[:, grouping.inputs], rowvar=False)
            total[population] = inputs.var(axis=0, ddof=1).sum()
        return cls(grouping, I.shape[1], neurons / len(w), covariance, total, neurons)

    def statistics(self) -> dict[str, Floats]:
        """Return each statistic by name, with one value per population."""
        names = self.grouping.weight_names
        variance = np.einsum("pii->ip", self.covariance)
        result = {"fraction": self.fraction}
        with np.errstate(invalid="ignore", divide="ignore"):  # constant weights; see `notes`
            for i, j in itertools.combinations(range(len(names)), 2):
                scale = np.sqrt(variance[i] * variance[j])
                result[f"corr_{names[i]}_{names[j]}"] = self.covariance[:, i, j] / scale
            if self.inputs > 1:
                for name, own in zip(names[1:], variance[1:], strict=True):
                    others = (self.total_input_variance - own) / (self.inputs - 1)
                    result[f"selectivity_{name}"] = (own - others) / (own + others)
        return result

    def notes(self) -> list[str]:
        """For each population, say why some of its statistics are NaN, or give an empty string."""
        notes = []
        for fraction, covariance in zip(self.fraction, self.covariance, strict=True):
            if fraction == 0:
                notes.append("empty")
            elif np.isnan(covariance).any():
                notes.append(f"tiny: fewer than {MIN_NEURONS} neurons")
            else:
                notes.append("" if covariance.diagonal().all() else "a weight is constant")
        return notes

    def table(self) -> "pd.DataFrame":
        """Return one row per population, with a ``note`` column if a NaN needs explaining."""
        import pandas as pd

        gains = ",".join(f"D{c + 1}" for c in self.grouping.by)
        index = pd.Index(self.grouping.labels, name=f"({gains})")
        table = pd.DataFrame(self.statistics(), index=index)
        if self.neurons is not None:
            table["neurons"] = self.neurons
        if any(notes := self.notes()):
            table["note"] = notes
        return table


def _indices(given: Indices, name: str, length: int, default: int) -> tuple[int, ...]:
    if given is None:
        return tuple(range(default))
    chosen = np.atleast_1d(given) if checks.finite(given, name).size else np.array([])
    if (
        chosen.dtype.kind not in "iu"
        or chosen.ndim != 1
        or not 0 < len(set(chosen.tolist())) == len(chosen)
        or not 0 <= chosen.min() <= chosen.max() < length
    ):
        raise InputError(f"{name} must be distinct indices from 0 to {length - 1}, not {given!r}.")
    return tuple(chosen.tolist())
