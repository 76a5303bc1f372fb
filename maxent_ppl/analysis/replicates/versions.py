"""Draw replicates that are exchangeable with the network, if it has maximum entropy.

A reversible Markov chain runs from the network to a hub, and then many times from the hub for the
same number of steps. The network and the end points are exchangeable, however poorly the chain has
mixed. This is the parallel method of Besag and Clifford (1989), "Generalized Monte Carlo
significance tests", Biometrika 76.

The neurons are split into groups, each of which keeps its own share of the function. Versions of
different groups can be combined freely, so a few versions of each give a thousand replicates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.solver.blocks import Singles, singles
from maxent_ppl.nulls.nonlinear.solver.problem import Problem
from maxent_ppl.support import limits
from maxent_ppl.support.checks import Floats

from .features import ActivityFeatures
from .walk import KacWalk

_MAX_NEURONS = 2**14
_FEW_FEATURES, _MAX_FEATURES = 64, 256
_NEURONS_PER_FEATURE = 2.5  # in each group if there are two; twice this if there are more
_MAX_GROUPS = 8
_MIN_CHAINS = 32  # fewer would measure the spread too roughly
_SWEEPS = 6
_MIN_SPREAD = 0.02  # relative to the spread that independent neurons would give a statistic
_MAX_FUNCTION_ERROR = 0.05
_ATYPICAL_P_VALUE = 0.02
_MAX_AUTOCORRELATION = 0.9
_SPARE_NEURONS = 16  # in each group, beyond those that its features and tied weights need


class Means(NamedTuple):
    """The means of some statistics over the neurons of each network.

    Attributes:
        ranked: The network's own means, followed by those of replicates that are exchangeable with
            it.
        fresh: The means of replicates that contain none of the network's own groups. They show what
            to expect under the null.
    """

    ranked: Float[np.ndarray, "networks statistics"]
    fresh: Float[np.ndarray, "networks statistics"]


@dataclass(frozen=True)
class Versions:
    """Groups of a network's neurons, each in several versions. The first version is the original.

    Attributes:
        weights: The incoming and then the outgoing weights, divided by the network's root mean
            squares, (groups, versions, neurons, weights).
        surprises: The standardised residuals of the outgoing weights, given the incoming ones.
        ranked, fresh: Which version of each group each replicate uses, for the two sets of
            replicates in `Means`, (networks, groups).
    """

    features: ActivityFeatures
    weights: Float[np.ndarray, "groups versions neurons weights"]
    surprises: Float[np.ndarray, "groups versions neurons outgoing"]
    ranked: Int[np.ndarray, "networks groups"]
    fresh: Int[np.ndarray, "networks groups"]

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
        """Draw enough versions for this many replicates, all with the same responses to `probes`.

        Args:
            fewest: The number of replicates to accept if there is only one group, since each
                replicate then needs its own chain.
            tied: As in `KacWalk`.
            besides: As in `ActivityFeatures.leading`.
        """
        scales = np.sqrt(layer.incoming_variance), np.sqrt(layer.outgoing_variance)
        problem = Problem(probes * scales[0], layer(probes) / scales[1], layer.activation, math.inf)
        neurons = min(layer.neurons, _MAX_NEURONS)
        features = ActivityFeatures.leading(
            problem, neurons, _feature_limit(neurons, tied), rng, besides=besides
        )
        groups = _number_of_groups(neurons, features.directions.shape[1], tied)
        replicates = fewest if fewest and groups == 1 else replicates
        count = math.ceil(max(_MIN_CHAINS / groups, (replicates + 1) ** (1 / groups) - 1))
        size = 32 * count * neurons * (features.directions.shape[1] + problem.incoming)
        limits.require_memory(size, f"{replicates:,} replicates", "Ask for fewer.")
        rows = rng.permutation(layer.neurons)[: neurons - neurons % groups].reshape(groups, -1)
        x, w = singles(layer.incoming[rows] / scales[0]), layer.outgoing[rows] / scales[1]

        own = KacWalk.starting(features, x, w, tied)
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
        """Average ``statistics(weights, surprises)``, (neurons, statistics), over neurons."""
        groups, versions, neurons, _ = self.weights.shape
        moments = [
            (values.mean(0, dtype=float), values.var(0))
            for group in zip(self.weights, self.surprises, strict=True)
            for values in map(statistics, *group)
        ]
        means, variances = np.moveaxis(np.reshape(moments, (groups, versions, 2, -1)), 2, 0)
        # If the function almost fixes a statistic, rounding would decide its ranks, so it is made
        # constant.
        settled = neurons * means.var(1).mean(0) <= _MIN_SPREAD**2 * variances.mean((0, 1)) + 1e-12
        means[..., settled] = means[..., settled].mean((0, 1))
        centre = means[:, 1:].mean(1, keepdims=True)
        # The network lies further from the replicates' mean than they do, since it is not part of
        # that mean. Their spread is widened to match.
        widened = centre + (means - centre) * math.sqrt(versions / (versions - 2))
        fresh = _combined(widened, self.fresh)
        return Means(_combined(means, self.ranked), fresh - fresh.mean(0) + centre.mean((0, 1)))

    @cached_property
    def _function_errors(self) -> Floats:
        """Each ranked network's relative squared error from the mean function, by output."""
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
        """Say why these replicates do not hold the function well enough for a test, if they do not.

        Args:
            fine_detail: Whether the null model may constrain detail that the features leave out.
        """
        if self.features.complete:
            return ""
        count = self.features.directions.shape[1]
        cause = f"The replicates of this network can hold only {count} features of its function"
        remedy = " A wider network could be tested." if count < _MAX_FEATURES else ""
        own, others = self._function_errors[0], self._function_errors[1:]
        if (miss := (own + others.mean(0)).max()) > _MAX_FUNCTION_ERROR:
            return f"{cause}, and miss it by a relative squared error of {miss:.2g}.{remedy}"
        sizes = np.sum(self._function_errors / self._function_errors.mean(0), axis=1)
        if fine_detail and np.mean(sizes >= sizes[0]) <= _ATYPICAL_P_VALUE:
            return (
                f"{cause}. The rest of it differs from theirs beyond chance, and would count as "
                f"extra structure.{remedy}"
            )
        return ""

    @property
    def note(self) -> str:
        """A warning if the walk hardly changed the incoming weights, or else an empty string."""
        sizes = np.abs(self.weights[:, :2, :, : self.features.problem.incoming])
        own, other = np.moveaxis(sizes - sizes.mean((0, 1, 2)), 1, 0)
        correlation = np.sum(own * other) / (np.sqrt(np.sum(own**2) * np.sum(other**2)) + 1e-30)
        if not correlation > _MAX_AUTOCORRELATION:
            return ""
        return (
            "The test's replicates stayed close to the network's own incoming weights (their sizes "
            f"correlate by {correlation:.2f}), so it can see little in those."
        )


def _number_of_groups(neurons: int, features: int, tied: int) -> int:
    """Choose the number of groups. Small ones are fast, but leave their neurons little freedom."""
    small, roomy = (
        times * _NEURONS_PER_FEATURE * features + 2 * tied + _SPARE_NEURONS for times in (1, 2)
    )
    return 1 if neurons < 2 * small else int(np.clip(neurons // roomy, 2, _MAX_GROUPS))


def _feature_limit(neurons: int, tied: int) -> int:
    """Limit the features so that two groups are possible, unless one small group holds more."""
    in_one = min(2 * (neurons - tied - 2) // 3, _FEW_FEATURES)
    in_two = int((neurons / 2 - 2 * tied - _SPARE_NEURONS) / _NEURONS_PER_FEATURE) - 1
    return int(np.clip(max(in_one, in_two), 1, _MAX_FEATURES))


def _combined(means: Floats, choices: np.ndarray) -> Floats:
    """Average each network's chosen versions: (groups, versions, values) to (networks, values)."""
    total = sum(group[chosen] for group, chosen in zip(means, choices.T, strict=True))
    return np.asarray(total) / len(means)
