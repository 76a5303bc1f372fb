"""The parametric bootstrap, and one test across all its statistics."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping, PopulationMoments
from maxent_ppl.nulls.interface import AnyMaxEnt
from maxent_ppl.nulls.linear.distribution import MaxEnt
from maxent_ppl.support import seeds
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import ConvergenceError, InputError

from .structure import structure_statistics

if TYPE_CHECKING:
    from .null import NullModel

_ATTEMPTS = 50
_CONSTANT = 1e-12


class Measurement(NamedTuple):
    """One network against its own fit.

    Attributes:
        observed, predicted: Population statistics, (statistics, populations).
        replicate: Draws the `departures` of a network like this one under the null.
        allowance: The part of their difference that is not tested; see `Comparison.table`.
    """

    maxent: AnyMaxEnt
    observed: Floats
    predicted: Floats
    structure: dict[str, float]
    replicate: Callable[[np.random.Generator], Floats]
    allowance: Floats | None = None

    @property
    def departures(self) -> Floats:
        """Everything that is tested, as one vector."""
        tested = self.observed - self.predicted - (0 if self.allowance is None else self.allowance)
        return np.append(tested, list(self.structure.values()))


def statistics_of(moments: PopulationMoments) -> Floats:
    return np.array(list(moments.statistics().values()))


def measure(
    network: Network, null: "NullModel", grouping: Grouping, near: MaxEnt | None = None
) -> Measurement:
    maxent = null.fit(network, near=near)
    observed, predicted = (
        statistics_of(source.population_moments(**vars(grouping))) for source in (network, maxent)
    )
    again = partial(replicate, maxent, network.neurons, null, grouping)
    return Measurement(maxent, observed, predicted, structure_statistics(network, maxent), again)


def replicate(
    maxent: MaxEnt, neurons: int, null: "NullModel", grouping: Grouping, rng: np.random.Generator
) -> Floats:
    """The departures of a network drawn from `maxent`, refitted as the real one was.

    The real network had a fit, so a replicate that has none is drawn again.
    """
    for _ in range(_ATTEMPTS):
        network = maxent.sample(neurons, rng.integers(2**63))
        try:
            return measure(network, null, grouping, maxent).departures
        except (InputError, ConvergenceError) as error:
            cause = error
    raise InputError(
        f"Networks of {neurons} neurons drawn from the fit cannot be fitted again, so there is "
        f"nothing to test against. Use more neurons. The last attempt said: {cause}"
    )


def null_departures(
    measured: Sequence[Measurement],
    independent: bool,
    replicates: int,
    seed: int,
    tick: Callable[[int], object],
) -> Floats:
    """What is tested, under the null: (replicates, statistics).

    For independent networks that is their mean departure; otherwise the departure of any one.
    """
    rows = []
    for index in range(replicates):
        rng = seeds.generator(seed, "bootstrap", index)
        members = measured if independent else [measured[index % len(measured)]]
        rows.append(mean_of_known(np.array([member.replicate(rng) for member in members])))
        tick(len(members))
    return np.array(rows)


class Test(NamedTuple):
    """For each statistic, its null mean and deviation and adjusted p-value; NaN if untested."""

    centre: Floats
    spread: Floats
    adjusted: Floats
    p_value: float


def max_test(observed: Floats, null: Floats) -> Test:
    """Westfall and Young's single-step test on the largest standardised departure.

    Each row of `observed` is ranked among the replicates, and the median p-value is taken. A row
    joins the replicates in setting the scale, which keeps them exchangeable.
    """
    centre, spread = _centre_and_spread(null)
    known = np.isfinite(null).mean(0) >= 0.5
    tested = known & (spread > _CONSTANT) & np.isfinite(observed).any(0)
    adjusted = np.full(observed.shape, np.nan)
    for row, p_values in zip(observed, adjusted, strict=True):
        pooled = np.vstack([row, null])[:, tested]
        middle, scale = _centre_and_spread(pooled)
        z = np.abs(pooled - middle) / scale
        largest = np.nan_to_num(z).max(1)
        p_values[tested] = (1 + (largest[1:, None] >= np.nan_to_num(z[0])).sum(0)) / len(pooled)
    p_value = float(np.median(adjusted[:, tested].min(1)))
    return Test(centre, np.where(known, spread, np.nan), np.median(adjusted, axis=0), p_value)


def mean_of_known(values: Floats) -> Floats:
    """The mean over the first axis, passing over the NaN of tiny populations."""
    count = np.isfinite(values).sum(0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)


def _centre_and_spread(values: Floats) -> tuple[Floats, Floats]:
    centre = mean_of_known(values)
    return centre, np.sqrt(mean_of_known((values - centre) ** 2))
