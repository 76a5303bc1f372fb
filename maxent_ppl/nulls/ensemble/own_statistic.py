"""`Ensemble.test`: a statistic of the user's own, in the network and in the draws."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.formatting import listing

from .convergence import Convergence
from .groups import Groups
from .significance import StatisticTest, p_values

# A statistic that the ensemble holds fixed still varies by rounding. It is known by varying less
# among the draws than it does when the network's weights change by this share.
_NUDGE, _NUDGES = 3e-5, 3
_ENOUGH_DRAWS = 20  # effective ones, for one statistic whose error the test allows for


def tested(
    statistic: Callable[[Any], Any],
    network_of: Callable[[Mapping[str, np.ndarray]], Any],
    groups: Groups,
    *,
    draws: Float[np.ndarray, "chains draws weights"],
    window: Float[np.ndarray, "states weights"],
    typical_bias: float | None,
) -> StatisticTest:
    """The test of one statistic, with the same allowance for errors as the built-in ones have.

    Args:
        network_of: Turns arrays by name into what `statistic` takes.
        typical_bias: That of the built-in statistics, if the draws are the fresh sampler's.
    """
    if not callable(statistic):
        raise InputError(f"statistic must be a function of a network, not {statistic!r}.")

    def values_at(states: Iterable[np.ndarray]) -> Float[np.ndarray, " states"]:
        # Each call gets new arrays, so that a statistic cannot change what is kept.
        return np.array([_number(statistic(network_of(groups.filled(one)))) for one in states])

    own = groups.free(groups.weights)
    [observed] = values_at([own])
    if not np.isfinite(observed):
        raise InputError(f"The statistic must be finite, but is {observed} for the network itself.")
    null, beside = values_at(draws.reshape(-1, draws.shape[-1])), values_at(window)
    _require_finite(null, beside)

    spread = np.ptp(np.r_[observed, null, beside])
    if spread <= np.nanmax(np.abs(np.r_[observed, values_at(_nudged(own, groups))] - observed)):
        return StatisticTest(float(observed), null, 1.0)
    by_chain = (null - observed).reshape(*draws.shape[:2], 1)  # so that no offset costs digits
    convergence = Convergence.of(
        by_chain, two_step_sizes=typical_bias is not None, least_bias=typical_bias or 0
    )
    [p_value] = p_values(
        np.zeros(1), by_chain, (beside - observed)[:, None], convergence, _ENOUGH_DRAWS
    )
    if np.isnan(p_value):
        warn(
            f"This statistic has not mixed (R-hat {convergence.r_hat[0]:.2f}, "
            f"{convergence.ess[0]:.0f} effective draws), so it has no p-value. Run sample_ensemble "
            "with a higher effort."
        )
    return StatisticTest(float(observed), null, float(p_value))


def _number(value: Any) -> float:
    if (found := checks.real(value, "The statistic's value")).size != 1:
        raise InputError(f"The statistic gave {found.size} values. Return one number.")
    return float(found.item())


def _require_finite(null: np.ndarray, beside: np.ndarray) -> None:
    if len(undefined := np.flatnonzero(~np.isfinite(null))):
        named = listing([f"networks[{index}]" for index in undefined], 5)
        where = f"{len(undefined)} of the {len(null)} draws: {named}"
    elif count := np.sum(~np.isfinite(beside)):
        where = f"{count} of the {len(beside)} networks of the chain that runs through the original"
    else:
        return
    raise InputError(
        f"The statistic is not finite for {where}. Leaving them out would bias the test, so define "
        "it for every network, for example with a fixed value where it has none."
    )


def _nudged(own: np.ndarray, groups: Groups) -> list[np.ndarray]:
    """The network's free weights, with each group's scale and each weight changed very slightly."""
    rng, labels = seeds.generator(0, "rounding"), groups.free(groups.labels)
    return [
        own
        * (
            1
            + _NUDGE
            * (rng.standard_normal(len(groups.names))[labels] + rng.standard_normal(len(own)))
        )
        for _ in range(_NUDGES)
    ]
