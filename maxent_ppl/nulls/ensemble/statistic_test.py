"""The result of `Ensemble.test`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

import maxent_ppl
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Displayed, Summary
from maxent_ppl.support.types import Unchecked

from .sentences import departure_size, shift_size, three_values
from .verdict import MEANINGS, SIGNIFICANT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: In the form that the user's statistic gave: a number, an array, or a dict of those.
Shaped = Unchecked

_LISTED = 8  # entries, beyond which they are printed in runs by verdict
_CONTROLS = ("shuffled", "initial")
_SHOWN = ["verdict", "no_task", "mean", "observed", "shuffled", "z", "p_value"]
_EARLIER = (
    "This test was pickled by an earlier version, and holds only observed, null and p_value. Call "
    "ensemble.test again for its verdict and its controls."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Details:
    """What a `StatisticTest` holds beside the three values that it unpacks as."""

    no_task: Shaped
    shuffled: Shaped
    initial: Shaped
    verdict: Shaped
    statistics: pd.DataFrame
    overall_p_value: float
    notes: tuple[str, ...]


class _Unpacked(NamedTuple):
    observed: Shaped
    null: Shaped
    p_value: Shaped


class StatisticTest(_Unpacked, Displayed):
    """A statistic of the network, beside the ensemble, networks with no task, and the controls.

    It unpacks as ``observed, null, p_value``. Each attribute has the form that the statistic
    returned: a number, an array, or a dict of those.

    Attributes:
        observed: The network's value.
        null: The value in each draw, along a new first axis.
        p_value: Two-sided, and adjusted for the number of entries. NaN if the chains hold too few
            effective draws of the statistic.
    """

    _details: Details | None = None

    @classmethod
    def of(cls, observed: Shaped, null: Shaped, p_value: Shaped, *, details: Details) -> Self:
        test = cls(observed, null, p_value)
        test._details = details
        return test

    @property
    def _known(self) -> Details:
        if self._details is None:
            raise _Missing(_EARLIER)
        return self._details

    @property
    def no_task(self) -> Shaped:
        """The value in each network with no task, along a new first axis."""
        return self._known.no_task

    @property
    def shuffled(self) -> Shaped:
        """The value in each shuffle of the network's weights, along a new first axis."""
        return self._known.shuffled

    @property
    def initial(self) -> Shaped:
        """The value before training. None unless `sample_ensemble` was given ``initial``."""
        return self._known.initial

    @property
    def verdict(self) -> Shaped:
        """``"generic"``, ``"forced"``, ``"short"``, ``"beyond"`` or ``"unresolved"``."""
        return self._known.verdict

    @property
    def statistics(self) -> pd.DataFrame:
        """A row for each entry, with the columns of `Ensemble.statistics`."""
        return self._known.statistics

    @property
    def overall_p_value(self) -> float:
        """That of one test across all the entries."""
        return self._known.overall_p_value

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before quoting the verdict."""
        return self._known.notes

    def plot(self, *, axes: "Axes | np.ndarray | None" = None) -> np.ndarray:
        """Draw it with `plots.plot_test`, and return the axes."""
        return maxent_ppl.plots.plot_test(self, axes=axes)

    def _lines(self) -> list[str]:
        if self._details is None:
            return [f"Observed {self.observed:.3g}, p = {self.p_value:.2g}.", _EARLIER]
        table = self.statistics
        if len(table) <= _LISTED:
            lines = [_line(str(name), row) for name, row in table.iterrows()]
        else:
            lines = [
                f"{verdict.capitalize()} in {chosen.sum()} of {len(table)} entries ({meaning}): "
                f"{_runs(table.index, chosen)}."
                for verdict, meaning in MEANINGS.items()
                if (chosen := (table["verdict"] == verdict).to_numpy()).any()
            ]
        return [*lines, *self.notes]

    def _summary(self) -> Summary:
        table = None if self._details is None else self.statistics[_SHOWN]
        return Summary("Test against the ensemble", self._lines(), {}, table)

    def __repr__(self) -> str:
        return "\n".join(self._lines())


class _Missing(InputError, AttributeError):
    """An `AttributeError` too, so that `hasattr` works on an earlier version's test."""


def _line(name: str, row: pd.Series) -> str:
    """One entry's verdict, values and effect sizes."""
    controls = [f", {kind} {row[kind]:.3g}" for kind in _CONTROLS if pd.notna(row.get(kind))]
    line = f"{name}: {row['verdict']} ({three_values(row)}{''.join(controls)})."
    if row["forced_p_value"] <= SIGNIFICANT:
        line += f" Ensemble against no task: {shift_size(row)}."
    tested = "not tested" if np.isnan(row["p_value"]) else f"p = {row['p_value']:.2g}"
    return f"{line} Network against ensemble: {departure_size(row)}, {tested}."


def _runs(names: pd.Index, chosen: np.ndarray) -> str:
    """The chosen names, with each run of entries of one array given by its ends.

    >>> _runs(pd.Index(["s[0]", "s[1]", "s[2]", "s[3]", "t"]), np.array([1, 1, 1, 0, 1], bool))
    's[0] to s[2], t'
    """
    runs: list[list[str]] = []
    for place in np.flatnonzero(chosen):
        name = names[place]
        same_array = runs and "[" in name and runs[-1][-1].split("[")[0] == name.split("[")[0]
        if same_array and chosen[place - 1]:
            runs[-1].append(name)
        else:
            runs.append([name])
    return ", ".join(run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs)
