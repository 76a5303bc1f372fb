"""The parametric bootstrap, and the joint test of all its statistics."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping, PopulationMoments
from maxent_ppl.nulls.interface import AnyMaxEnt
from maxent_ppl.nulls.linear.distribution import MaxEnt
from maxent_ppl.support import seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import ConvergenceError, InputError
from maxent_ppl.support.progress import progress_bar

from ..replicates.ranking import (
    JointTest,
    Replicates,
    max_test,
    mean_of_known,
    mean_test,
    median_test,
)
from .structure import structure_statistics

_MAX_REDRAWS = 50


class Refittable(Protocol):
    def fit(self, *networks: Network, near: MaxEnt | None = None) -> MaxEnt: ...


class Measurement(NamedTuple):
    """The statistics of one network, beside those that its own fit predicts.

    Attributes:
        observed, predicted: Population statistics, (statistics, populations).
        replicate: Draws a network from the fit, and returns that network's `departures`.
        replicates: Replicates with the network's own function, which a non-linear comparison uses
            instead of `replicate`.
    """

    maxent: AnyMaxEnt
    observed: Float[np.ndarray, "statistics populations"]
    predicted: Float[np.ndarray, "statistics populations"]
    structure: dict[str, float]
    replicate: Callable[[np.random.Generator], Floats] | None = None
    replicates: Replicates | None = None

    @property
    def departures(self) -> Floats:
        """Every statistic that is tested, as one vector."""
        return np.append(self.observed - self.predicted, list(self.structure.values()))


def statistics_of(moments: PopulationMoments) -> Float[np.ndarray, "statistics populations"]:
    return np.array(list(moments.statistics().values()))


def measure(
    network: Network, null: Refittable, grouping: Grouping, near: MaxEnt | None = None
) -> Measurement:
    """Fit the null model to the network, and measure both. `near` is a fit to start from."""
    maxent = null.fit(network, near=near)
    observed, predicted = (
        statistics_of(source.population_moments(**vars(grouping))) for source in (network, maxent)
    )
    again = partial(replicate, maxent, network.neurons, null, grouping)
    return Measurement(
        maxent, observed, predicted, structure_statistics(network, maxent), replicate=again
    )


def replicate(
    maxent: MaxEnt, neurons: int, null: Refittable, grouping: Grouping, rng: np.random.Generator
) -> Floats:
    """Draw a network from `maxent`, fit it as the real one was fitted, and return its departures.

    The real network had a fit, so a replicate that has none is drawn again.
    """
    for _ in range(_MAX_REDRAWS):
        network = maxent.sample(neurons, rng.integers(2**63))
        try:
            return measure(network, null, grouping, near=maxent).departures
        except (InputError, ConvergenceError) as error:
            cause = error
    raise InputError(
        f"Networks of {neurons} neurons drawn from the fit cannot be fitted again, so there is "
        f"nothing to test against. Use more neurons. The last attempt said: {cause}"
    )


def null_departures(
    measured: Sequence[Measurement],
    *,
    independent: bool,
    replicates: int,
    seed: int,
    tick: Callable[[int], object],
) -> Floats:
    """Draw the tested statistics under the null, (replicates, statistics).

    For independent networks, each replicate is their mean departure. Otherwise it is the departure
    of one of them.
    """
    rows = []
    for index in range(replicates):
        rng = seeds.generator(seed, "bootstrap", index)
        members = measured if independent else [measured[index % len(measured)]]
        drawn = [member.replicate(rng) for member in members if member.replicate]
        rows.append(mean_of_known(np.array(drawn)))
        tick(len(members))
    return np.array(rows)


def test_of(
    measured: Sequence[Measurement],
    *,
    independent: bool,
    replicates: int,
    seed: int,
    progress: bool,
) -> JointTest:
    """Test the mean of independent networks, or else test each and take the median p-value."""
    if conditional := [one.replicates for one in measured if one.replicates is not None]:
        test, least = (mean_test if independent else median_test)(conditional), 1 / (replicates + 1)
        p_value = float(np.maximum(test.p_value, least))
        return test._replace(adjusted=test.adjusted.clip(least), p_value=p_value)
    total = replicates * (len(measured) if independent else 1)
    with progress_bar(total, "Bootstrap", " networks", progress) as bar:
        expected = null_departures(
            measured, independent=independent, replicates=replicates, seed=seed, tick=bar.update
        )
    observed = np.array([one.departures for one in measured])
    return max_test(mean_of_known(observed)[None] if independent else observed, expected)
