"""A joint test of many statistics, based on a network's rank among its replicates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.checks import Floats

_MIN_SPREAD = 1e-12  # a statistic that varies less under the null is constant, and is not tested


class JointTest(NamedTuple):
    """The result of a joint test. Each array has one entry per statistic, NaN if it is untested.

    Attributes:
        centre, spread: The mean and the standard deviation under the null.
        adjusted: The p-value, adjusted for multiple comparisons.
        p_value: The p-value of all the statistics together.
        departure: The network's departure from `centre`. It is given only if the replicates share
            part of the observed effect, so that this differs from observed minus predicted.
        reason: Why there is no p-value, if there is none.
    """

    centre: Float[np.ndarray, " statistics"]
    spread: Float[np.ndarray, " statistics"]
    adjusted: Float[np.ndarray, " statistics"]
    p_value: float
    departure: Float[np.ndarray, " statistics"] | None = None
    reason: str = ""
    notes: tuple[str, ...] = ()


def max_test(
    observed: Float[np.ndarray, "networks statistics"],
    null: Float[np.ndarray, "replicates statistics"],
    *,
    step_down: bool = False,
) -> JointTest:
    """Test the largest standardised departure, by Westfall and Young's max-T procedure.

    Each row of `observed` is ranked among the replicates in `null`, and the median p-value over the
    rows is returned. The row is pooled with the replicates when they are standardised, which keeps
    them exchangeable. See Westfall and Young (1993), Resampling-Based Multiple Testing.

    Args:
        step_down: Whether to use the step-down procedure, which compares each statistic only with
            those that depart less. Without it, replicates that share part of the network's largest
            departure would hide its smaller ones.
    """
    centre, spread = _centre_and_spread(null)
    known = np.isfinite(null).mean(0) >= 0.5
    tested = known & (spread > _MIN_SPREAD) & np.isfinite(observed).any(0)
    adjusted = np.full(observed.shape, np.nan)
    for row, p_values in zip(observed, adjusted, strict=True):
        pooled = np.vstack([row, null])[:, tested]
        middle, scale = _centre_and_spread(pooled)
        z = np.nan_to_num(np.abs(pooled - middle) / scale)
        order = np.argsort(z[0])
        largest = np.maximum.accumulate(z[:, order], axis=1)
        unadjusted = np.mean((largest if step_down else largest[:, -1:]) >= z[0, order], axis=0)
        p_values[np.flatnonzero(tested)[order]] = np.maximum.accumulate(unadjusted[::-1])[::-1]
    p_value = float(np.median(adjusted[:, tested].min(1, initial=1)))
    return JointTest(centre, np.where(known, spread, np.nan), np.median(adjusted, axis=0), p_value)


class Replicates(NamedTuple):
    """The statistics of a network, and of replicates that have the same function.

    Attributes:
        ranked, fresh: As in `Means`.
        reason: Why they cannot give a p-value, or an empty string if they can.
        note: What limits the test's power, or an empty string.
    """

    ranked: Float[np.ndarray, "networks statistics"]
    fresh: Float[np.ndarray, "networks statistics"]
    reason: str = ""
    note: str = ""

    def test(self) -> JointTest:
        centre, spread = _centre_and_spread(self.fresh)
        departure = self.ranked[0] - centre
        if self.reason:
            unknown = np.full_like(centre, np.nan)
            return JointTest(
                centre,
                spread=unknown,
                adjusted=unknown,
                p_value=np.nan,
                departure=departure,
                reason=self.reason,
            )
        test = max_test(self.ranked[:1], self.ranked[1:], step_down=True)
        notes = (self.note,) if self.note else ()
        spread = np.where(np.isnan(test.spread), np.nan, spread)
        return test._replace(centre=centre, spread=spread, departure=departure, notes=notes)


def mean_test(networks: Sequence[Replicates]) -> JointTest:
    """Test the mean of the statistics over independent networks."""
    ranked, fresh, reasons, notes = zip(*networks, strict=True)
    count = min(map(len, ranked))
    means = [mean_of_known(np.array([one[:count] for one in rows])) for rows in (ranked, fresh)]
    return Replicates(means[0], means[1], reason=max(reasons), note=max(notes)).test()


def median_test(networks: Sequence[Replicates]) -> JointTest:
    """Test a typical one among dependent networks, by the median of their p-values."""
    tests = [one.test() for one in networks]
    worst = max(tests, key=lambda test: (test.reason, test.notes))
    centre, spread, departure = (
        mean_of_known(np.array([getattr(test, name) for test in tests]))
        for name in ("centre", "spread", "departure")
    )
    adjusted = np.median([test.adjusted for test in tests], axis=0)
    p_value = float(np.median([test.p_value for test in tests]))
    return worst._replace(
        centre=centre, spread=spread, departure=departure, adjusted=adjusted, p_value=p_value
    )


def mean_of_known(values: Floats) -> Floats:
    """Return the mean over the first axis, ignoring the NaN that tiny populations give."""
    count = np.isfinite(values).sum(0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)


def _centre_and_spread(values: Floats) -> tuple[Floats, Floats]:
    centre = mean_of_known(values)
    return centre, np.sqrt(mean_of_known((values - centre) ** 2))
