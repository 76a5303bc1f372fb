"""Replicates among which a maximum-entropy network cannot be picked out.

A reversible chain runs from the network to a hub, and as far again from the hub many times. The
network and the ends are then exchangeable, however little the chain has moved (Besag and Clifford,
1989). Each group of neurons keeps its own share of the function, so the groups' versions combine
freely, and a few of each make a thousand replicates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.solver.blocks import Singles, singles
from maxent_ppl.nulls.nonlinear.solver.problem import Problem
from maxent_ppl.support import limits
from maxent_ppl.support.checks import Floats

from .features import Features
from .walk import Chains

_MOST_NEURONS = 2**14
_FEW_FEATURES, _MOST_FEATURES = 64, 256
_NEURONS_A_FEATURE = 2.5  # in each of two groups; twice as many in each of more
_MOST_GROUPS = 8
_CHAINS = 32  # fewer would measure the spread too roughly
_SWEEPS = 6
_SETTLED = 0.02  # of the spread that independent neurons would give a statistic
_LARGEST_MISS = 0.05
_ATYPICAL = 0.02  # a p-value
_SLOW = 0.9  # a correlation


class Means(NamedTuple):
    """Means over neurons, (networks, statistics).

    Attributes:
        ranked: The network's, and then those of replicates that are exchangeable with it.
        fresh: Those of replicates with none of its groups, which show what to expect of it.
    """

    ranked: Floats
    fresh: Floats


@dataclass(frozen=True)
class Versions:
    """Groups of a network's neurons, each in several versions of which the first is its own.

    Attributes:
        weights: x and then w in the network's deviations, (groups, versions, neurons, weights).
        surprises: What the incoming weights leave unexplained in w, standardised.
        ranked, fresh: The version of each group in each of the `Means`, (networks, groups).
    """

    features: Features
    weights: Singles
    surprises: Singles
    ranked: np.ndarray
    fresh: np.ndarray

    @classmethod
    def of(
        cls,
        layer: Layer,
        probes: Floats,
        replicates: int,
        rng: np.random.Generator,
        *,
        fewest: int | None = None,
        tied: int = 0,
        besides: Floats | None = None,
    ) -> Self:
        """Enough for so many different replicates, each with the layer's responses to `probes`.

        Args:
            fewest: The replicates to settle for in a single group, where each needs its own chain.
            tied: As in `Chains`.
            besides: As in `Features.leading`.
        """
        scales = np.sqrt(layer.incoming_variance), np.sqrt(layer.outgoing_variance)
        problem = Problem(probes * scales[0], layer(probes) / scales[1], layer.activation, math.inf)
        neurons = min(layer.neurons, _MOST_NEURONS)
        features = Features.leading(problem, neurons, _most_features(neurons, tied), rng, besides)
        groups = _groups(neurons, features.directions.shape[1], tied)
        replicates = fewest if fewest and groups == 1 else replicates
        count = math.ceil(max(_CHAINS / groups, (replicates + 1) ** (1 / groups) - 1))
        size = 32 * count * neurons * (features.directions.shape[1] + problem.incoming)
        limits.require_memory(size, f"{replicates:,} replicates", "Ask for fewer.")
        rows = rng.permutation(layer.neurons)[: neurons - neurons % groups].reshape(groups, -1)
        x, w = singles(layer.incoming[rows] / scales[0]), layer.outgoing[rows] / scales[1]

        own = Chains.starting(features, x, w, tied)
        ends = own.walked(_SWEEPS, rng).repeated(count).walked(_SWEEPS, rng)
        drawn = ends.outgoing(rng)

        def joined(first: Floats, rest: Floats) -> Singles:
            rest = rest.reshape(groups, count, *first.shape[1:])
            return np.concatenate([first[:, None], rest], axis=1, dtype=np.float32)

        weights = np.concatenate([joined(x, ends.x), joined(w, drawn)], axis=-1)
        surprises = joined(own.surprises(w), ends.surprises(drawn))
        numbers = np.append(0, 1 + rng.choice((1 + count) ** groups - 1, replicates, replace=False))
        ranked = np.transpose(np.unravel_index(numbers, (1 + count,) * groups))
        return cls(features, weights, surprises, ranked, 1 + rng.integers(count, size=ranked.shape))

    @property
    def neurons(self) -> int:
        return self.weights.shape[0] * self.weights.shape[2]

    def means(self, statistics: Callable[[Singles, Singles], Floats]) -> Means:
        """Of ``statistics(weights, surprises)``, which gives (neurons, statistics)."""
        groups, versions, neurons, _ = self.weights.shape
        moments = [
            (values.mean(0, dtype=float), values.var(0))
            for group in zip(self.weights, self.surprises, strict=True)
            for values in map(statistics, *group)
        ]
        means, variances = np.moveaxis(np.reshape(moments, (groups, versions, 2, -1)), 2, 0)
        # Where the function leaves next to nothing to vary, rounding would decide the ranks.
        settled = neurons * means.var(1).mean(0) <= _SETTLED**2 * variances.mean((0, 1)) + 1e-12
        means[..., settled] = means[..., settled].mean((0, 1))
        centre = means[:, 1:].mean(1, keepdims=True)
        # The network is further from the others' mean than they are themselves.
        widened = centre + (means - centre) * math.sqrt(versions / (versions - 2))
        fresh = _combined(widened, self.fresh)
        return Means(_combined(means, self.ranked), fresh - fresh.mean(0) + centre.mean((0, 1)))

    @cached_property
    def _misses(self) -> Floats:
        """Each ranked network's relative squared error against their mean, (networks, outgoing)."""
        problem = self.features.problem
        totals = [
            [problem.total(*np.hsplit(one, [problem.incoming])) / len(one) for one in group]
            for group in self.weights
        ]
        departures = singles(totals - np.mean(totals, axis=1, keepdims=True))
        squares = [
            np.square(_combined(one, self.ranked)).sum(1)
            for one in departures.transpose(3, 0, 1, 2)
        ]
        return np.transpose(squares) / problem.power

    def distrust(self, *, fine_detail: bool) -> str:
        """Why a test against these replicates would not be one given the function; or nothing.

        Args:
            fine_detail: Whether the null may have multipliers on what the features leave out.
        """
        if self.features.complete:
            return ""
        count = self.features.directions.shape[1]
        cause = f"The replicates of this network can hold only {count} features of its function"
        remedy = " A wider network could be tested." * (count < _MOST_FEATURES)
        own, others = self._misses[0], self._misses[1:]
        if (miss := (own + others.mean(0)).max()) > _LARGEST_MISS:
            return f"{cause}, and miss it by a relative squared error of {miss:.2g}.{remedy}"
        sizes = np.sum(self._misses / self._misses.mean(0), axis=1)
        if fine_detail and np.mean(sizes >= sizes[0]) <= _ATYPICAL:
            return (
                f"{cause}. The rest of it differs from theirs beyond chance, and would count as "
                f"extra structure.{remedy}"
            )
        return ""

    @property
    def note(self) -> str:
        """Says so if the walk hardly changed the incoming weights."""
        sizes = np.abs(self.weights[:, :2, :, : self.features.problem.incoming])
        own, other = np.moveaxis(sizes - sizes.mean((0, 1, 2)), 1, 0)
        memory = np.sum(own * other) / (np.sqrt(np.sum(own**2) * np.sum(other**2)) + 1e-30)
        return (
            "The test's replicates stayed close to the network's own incoming weights (their sizes "
            f"correlate by {memory:.2f}), so it can see little in those."
        ) * bool(memory > _SLOW)


def _groups(neurons: int, features: int, tied: int) -> int:
    """Small groups are quick, but their features take away much of the neurons' freedom."""
    small, roomy = (times * _NEURONS_A_FEATURE * features + 2 * tied + 16 for times in (1, 2))
    return 1 if neurons < 2 * small else int(np.clip(neurons // roomy, 2, _MOST_GROUPS))


def _most_features(neurons: int, tied: int) -> int:
    """So few that there are two groups, unless a single one needs more and costs little."""
    in_one = min(2 * (neurons - tied - 2) // 3, _FEW_FEATURES)
    in_two = int((neurons / 2 - 2 * tied - 16) / _NEURONS_A_FEATURE) - 1
    return int(np.clip(max(in_one, in_two), 1, _MOST_FEATURES))


def _combined(means: Floats, choices: np.ndarray) -> Floats:
    """From (groups, versions, values) to (networks, values)."""
    total = sum(group[chosen] for group, chosen in zip(means, choices.T, strict=True))
    return np.asarray(total) / len(means)
