"""`Ensemble.test`: a statistic of the user's own, given all that the built-in ones get."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from maxent_ppl.support import checks, seeds
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.formatting import listing
from maxent_ppl.support.types import Shape, Unchecked, UserModel

from .controls import with_controls
from .convergence import Convergence, EachStatistic
from .groups import Groups
from .p_values import Rows, pooled
from .statistic_test import Details, Shaped, StatisticTest
from .verdict import DEPARTURES, NoTaskSummary, judge

# A statistic that the ensemble holds fixed still varies by rounding. It is known by varying less
# among the draws than it does when the network's weights change by this share.
_NUDGE, _NUDGES = 3e-5, 3
# An entry such as a null singular value is all rounding. It is tiny beside the largest entry of its
# array, and a nudge changes it by a good part of its size.
_TINY_ENTRY, _GOOD_PART = 1e-5, 0.03

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class States:
    """The free weights of the networks that a statistic is computed for.

    Attributes:
        no_task_from_chains: Whether those with no task are correlated along their second axis.
    """

    draws: Float[np.ndarray, "chains draws weights"]
    window: Float[np.ndarray, "states weights"]
    no_task: Float[np.ndarray, "chains networks weights"]
    no_task_from_chains: bool
    shuffled: Float[np.ndarray, "shuffles weights"]


@dataclass(frozen=True)
class _Layout:
    """How a number, an array or a dict of them maps to one vector. Only a dict has keys."""

    shapes: dict[object, Shape]
    is_dict: bool

    @classmethod
    def of(cls, value: Unchecked) -> tuple[Self, EachStatistic]:
        is_dict = isinstance(value, Mapping)
        parts = {
            key: checks.real(part, "The statistic's value" + (f" for {key!r}" if is_dict else ""))
            for key, part in (value if is_dict else {None: value}).items()
        }
        if not parts or not all(part.size for part in parts.values()):
            raise InputError("The statistic gave no values. Return a number, an array or a dict.")
        shapes = {key: part.shape if part.size > 1 else () for key, part in parts.items()}
        ordered = [parts[key].ravel() for key in sorted(parts, key=str)]
        return cls(shapes, is_dict), np.concatenate(ordered)

    @property
    def places(self) -> dict[object, np.ndarray]:
        """For each key, where its entries are in the vector."""
        places, start = {}, 0
        for key in sorted(self.shapes, key=str):
            size = int(np.prod(self.shapes[key]))
            places[key] = np.arange(start, start := start + size).reshape(self.shapes[key])
        return {key: places[key] for key in self.shapes}

    def names(self, name: str) -> pd.Index:
        """Those of the vector's entries. `name` stands in for a dict's key."""
        names = {
            int(place): f"{key if self.is_dict else name}{list(index) if index else ''}"
            for key, places in self.places.items()
            for index, place in np.ndenumerate(places)
        }
        return pd.Index([names[place] for place in sorted(names)])

    def unflattened(self, values: np.ndarray) -> Shaped:
        """The last axis, in the form that the statistic gave."""
        parts = {key: np.asarray(values[..., places]) for key, places in self.places.items()}
        plain = {key: part if part.ndim else part.item() for key, part in parts.items()}
        return plain if self.is_dict else plain[None]

    def __str__(self) -> str:
        return f"the shapes {self.shapes}" if self.is_dict else f"the shape {self.shapes[None]}"


def tested(
    statistic: Callable[[UserModel], Unchecked],
    *,
    network_of: Callable[[Arrays], UserModel],
    groups: Groups,
    states: States,
    initial: Arrays | None,
    typical_bias: float | None,
    chains_have_mixed: bool,
    caveats: Iterable[str],
    source_of_departures: str,
) -> StatisticTest:
    """Compute a statistic for the network, the draws and the controls, and judge it.

    Args:
        network_of: Turns arrays by name into what `statistic` takes.
        initial: The arrays before training, if they are known.
        typical_bias: That of the built-in statistics, if the draws are the fresh sampler's.
        chains_have_mixed: Whether the built-in statistics show that the chains have mixed.
        caveats: Printed with the result.
        source_of_departures: Printed too, if the network departs.
    """
    if not callable(statistic):
        raise InputError(f"statistic must be a function of a network, not {statistic!r}.")
    own = groups.free(groups.weights)
    layout, observed = _Layout.of(statistic(network_of(groups.filled(own))))
    names = layout.names(_name_of(statistic))
    if not (finite := np.isfinite(observed)).all():
        raise InputError(
            f"The statistic must be finite, but for the network itself {names[~finite][0]} is "
            f"{observed[~finite][0]}."
        )

    def value_of(arrays: Arrays) -> EachStatistic:
        found, values = _Layout.of(statistic(network_of(arrays)))
        if found != layout:
            raise InputError(
                f"The statistic gave {layout} for the network, and {found} for another. Return "
                "the same keys and shapes for every network."
            )
        return values

    failures: list[Exception] = []

    def value_if_any(arrays: Arrays) -> EachStatistic:
        """A control may be unstable, or lack what the statistic looks for."""
        try:
            with np.errstate(all="ignore"):
                return value_of(arrays)
        except Exception as error:  # whatever the user's code raises
            failures.append(error)
            return np.full(len(observed), np.nan)

    def values_at(free: np.ndarray, measure: Callable[[Arrays], EachStatistic]) -> np.ndarray:
        # Each call gets new arrays, so that a statistic cannot change what is kept.
        rows = [measure(groups.filled(one)) for one in free.reshape(-1, len(own))]
        return np.array(rows).reshape(*free.shape[:-1], len(observed))

    draws, window = values_at(states.draws, value_of), values_at(states.window, value_of)
    _require_finite(pooled(draws), window)
    nudged = values_at(_nudged(own, groups), value_of)
    no_task = values_at(states.no_task, value_if_any)
    shuffles = values_at(states.shuffled, value_if_any)
    untrained = None
    if initial is not None:
        untrained = value_if_any({name: np.array(array) for name, array in initial.items()})

    rounding = _rounding(observed, np.vstack([pooled(draws), window]), nudged, layout)

    def without_rounding(values: np.ndarray) -> np.ndarray:
        return np.where(np.abs(values - observed) <= rounding, observed, values)

    judged = without_rounding(draws)
    convergence = Convergence.of(
        judged - observed,  # so that no offset costs digits
        two_step_sizes=typical_bias is not None,
        least_bias=typical_bias or 0,
    )
    table, overall = judge(
        pd.Series(observed, names),
        draws=judged,
        convergence=convergence,
        no_task=NoTaskSummary.of(
            without_rounding(no_task), judged, from_chains=states.no_task_from_chains
        ),
        window=without_rounding(window),
        chains_have_mixed=chains_have_mixed,
    )
    table = with_controls(table, shuffles=shuffles, initial=untrained)
    if table["p_value"].isna().all():
        warn(
            f"{_on_mixing(table)}, so it has no p-value. Run sample_ensemble with a higher effort."
        )

    notes = [*caveats, *_on_missing_controls(pooled(no_task), shuffles, failures)]
    if table["verdict"].isin(DEPARTURES).any():
        notes.append(source_of_departures)
    order = np.concatenate([places.ravel() for places in layout.places.values()])
    details = Details(
        no_task=layout.unflattened(pooled(no_task)),
        shuffled=layout.unflattened(shuffles),
        initial=None if untrained is None else layout.unflattened(untrained),
        verdict=layout.unflattened(table["verdict"].to_numpy(str)),
        statistics=table.iloc[order],
        overall_p_value=overall,
        notes=tuple(notes),
    )
    found = (observed, pooled(draws), table["p_value"].to_numpy())
    return StatisticTest.of(*map(layout.unflattened, found), details=details)


def _on_mixing(table: pd.DataFrame) -> str:
    if not table["sd"].any():
        return "This statistic is the same in every draw, but the chains have not mixed"
    varied = table[table["sd"] > 0]
    return (
        f"This statistic has not mixed (R-hat {varied['r_hat'].max():.2f}, "
        f"{varied['ess'].min():.0f} effective draws)"
    )


def _name_of(statistic: object) -> str:
    name = getattr(statistic, "__name__", "")
    return name if name.isidentifier() else "statistic"


def _rounding(
    observed: EachStatistic, others: Rows, nudged: Rows, layout: _Layout
) -> EachStatistic:
    """For entries that vary only by rounding, how far that takes them; 0 for the rest."""
    change = np.abs(np.nan_to_num(nudged - observed)).max(0)
    values = np.vstack([observed, others])
    size, largest = np.abs(values).max(0), np.empty(len(observed))
    for places in layout.places.values():
        largest[places] = size[places].max()
    is_zero = (size <= _TINY_ENTRY * largest) & (change >= _GOOD_PART * size)
    return np.select([is_zero, np.ptp(values, axis=0) <= change], [_TINY_ENTRY * largest, change])


def _on_missing_controls(no_task: Rows, shuffles: Rows, failures: list[Exception]) -> list[str]:
    controls = {"networks with no task": no_task, "shuffles": shuffles}
    missing = [
        f"{count} of the {len(values)} {kind}"
        for kind, values in controls.items()
        if (count := np.sum(~np.isfinite(values).all(1)))
    ]
    notes = []
    if missing:
        notes.append(
            f"The statistic has no finite value for {' and '.join(missing)}, which are left out."
        )
    if failures:
        notes.append(f"For a control, the statistic raised {failures[0]!r}.")
    return notes


def _require_finite(null: Rows, window: Rows) -> None:
    if len(undefined := np.flatnonzero(~np.isfinite(null).all(1))):
        named = listing([f"networks[{index}]" for index in undefined], 5)
        where = f"{len(undefined)} of the {len(null)} draws: {named}"
    elif count := np.sum(~np.isfinite(window).all(1)):
        where = f"{count} of the {len(window)} networks of the chain that runs through the original"
    else:
        return
    raise InputError(
        f"The statistic is not finite for {where}. Leaving them out would bias the test, so define "
        "it for every network, for example with a fixed value where it has none."
    )


def _nudged(own: np.ndarray, groups: Groups) -> Float[np.ndarray, "nudges weights"]:
    """The network's free weights, with each group's scale and each weight changed very slightly."""
    rng, labels = seeds.generator(0, "rounding"), groups.free(groups.labels)
    changes = [
        rng.standard_normal(len(groups.names))[labels] + rng.standard_normal(len(own))
        for _ in range(_NUDGES)
    ]
    return own * (1 + _NUDGE * np.array(changes))
