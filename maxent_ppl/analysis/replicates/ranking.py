"""One test across many statistics, by a network's rank among its replicates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from maxent_ppl.support.checks import Floats

_CONSTANT = 1e-12


class Test(NamedTuple):
    """For each statistic, its null mean and deviation and adjusted p-value; NaN if untested.

    Attributes:
        departure: From `centre`, if the replicates share a part of what is observed.
        reason: Why there is no p-value, if there is none.
    """

    centre: Floats
    spread: Floats
    adjusted: Floats
    p_value: float
    departure: Floats | None = None
    reason: str = ""
    notes: tuple[str, ...] = ()


def max_test(observed: Floats, null: Floats, *, step_down: bool = False) -> Test:
    """Westfall and Young's test on the largest standardised departure.

    Each row of `observed` is ranked among the replicates, and the median p-value is taken. A row
    joins the replicates in setting the scale, which keeps them exchangeable.

    Args:
        step_down: Rank each statistic only beside those that depart less. Replicates that share a
            part of the network's largest departure would otherwise hide its lesser ones.
    """
    centre, spread = _centre_and_spread(null)
    known = np.isfinite(null).mean(0) >= 0.5
    tested = known & (spread > _CONSTANT) & np.isfinite(observed).any(0)
    adjusted = np.full(observed.shape, np.nan)
    for row, p_values in zip(observed, adjusted, strict=True):
        pooled = np.vstack([row, null])[:, tested]
        middle, scale = _centre_and_spread(pooled)
        z = np.nan_to_num(np.abs(pooled - middle) / scale)
        order = np.argsort(z[0])
        largest = np.maximum.accumulate(z[:, order], axis=1)
        chances = np.mean((largest if step_down else largest[:, -1:]) >= z[0, order], axis=0)
        p_values[np.flatnonzero(tested)[order]] = np.maximum.accumulate(chances[::-1])[::-1]
    p_value = float(np.median(adjusted[:, tested].min(1, initial=1)))
    return Test(centre, np.where(known, spread, np.nan), np.median(adjusted, axis=0), p_value)


class Replicates(NamedTuple):
    """Statistics of a network and of replicates that keep its function, (networks, statistics).

    Attributes:
        ranked, fresh: As in `Means`.
        reason: Why they can give no p-value, if they cannot.
        note: What limits their power, if anything does.
    """

    ranked: Floats
    fresh: Floats
    reason: str = ""
    note: str = ""

    def test(self) -> Test:
        centre, spread = _centre_and_spread(self.fresh)
        departure = self.ranked[0] - centre
        if self.reason:
            unknown = np.full_like(centre, np.nan)
            return Test(centre, unknown, unknown, np.nan, departure, self.reason)
        test = max_test(self.ranked[:1], self.ranked[1:], step_down=True)
        notes = (self.note,) * bool(self.note)
        spread = np.where(np.isnan(test.spread), np.nan, spread)
        return test._replace(centre=centre, spread=spread, departure=departure, notes=notes)


def mean_test(networks: Sequence[Replicates]) -> Test:
    """Of the mean over independent networks."""
    ranked, fresh, reasons, notes = zip(*networks, strict=True)
    count = min(map(len, ranked))
    means = [mean_of_known(np.array([one[:count] for one in rows])) for rows in (ranked, fresh)]
    return Replicates(means[0], means[1], max(reasons), max(notes)).test()


def median_test(networks: Sequence[Replicates]) -> Test:
    """Of a typical one among dependent networks."""
    tests = [one.test() for one in networks]
    worst = max(tests, key=lambda test: (test.reason, test.notes))
    means: dict[str, Any] = {
        name: mean_of_known(np.array([getattr(test, name) for test in tests]))
        for name in ("centre", "spread", "departure")
    }
    adjusted = np.median([test.adjusted for test in tests], axis=0)
    p_value = float(np.median([test.p_value for test in tests]))
    return worst._replace(**means, adjusted=adjusted, p_value=p_value)


def mean_of_known(values: Floats) -> Floats:
    """The mean over the first axis, passing over the NaN of tiny populations."""
    count = np.isfinite(values).sum(0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)


def _centre_and_spread(values: Floats) -> tuple[Floats, Floats]:
    centre = mean_of_known(values)
    return centre, np.sqrt(mean_of_known((values - centre) ** 2))
