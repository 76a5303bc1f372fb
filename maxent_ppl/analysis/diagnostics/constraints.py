"""Whether the draws follow the right distribution: each constraint against its target.

`couplings` measures those of a `MaxEnt` and `responses` those of a `NonlinearMaxEnt`.
"""

from collections.abc import Iterator
from typing import Any, Protocol

import pandas as pd
import xarray as xr
from scipy.stats import norm

from maxent_ppl.inference.mixing import FALSE_ALARMS, listing
from maxent_ppl.nulls.interface import AnyMaxEnt
from maxent_ppl.nulls.linear.distribution import MaxEnt


class Checks(Protocol):
    """The module that knows one kind of distribution."""

    REMEDY: str

    def prepared(self, posterior: xr.Dataset, maxent: Any) -> xr.Dataset:
        """The variables whose mixing matters. Refuses draws that cannot be this distribution's."""

    def constraint_table(self, posterior: xr.Dataset, maxent: Any) -> pd.DataFrame:
        """The ``mean``, ``sd``, ``mcse``, ``target`` and ``z`` of each constraint."""


def checks_of(maxent: AnyMaxEnt) -> Checks:
    if isinstance(maxent, MaxEnt):
        from maxent_ppl.nulls.linear import checks as couplings

        return couplings
    from maxent_ppl.nulls.nonlinear import checks as responses

    return responses


def constraint_problems(table: pd.DataFrame, remedy: str) -> Iterator[str]:
    miss = table["z"].abs()
    limit = max(norm.isf(FALSE_ALARMS / 2 / max(miss.count(), 1)), 4.0)
    if (off := miss > limit).any():
        worst = table.loc[miss.idxmax()]
        yield (
            f"{listing(table.index[off])}: the draws miss a constraint. {worst.name} averages "
            f"{worst['mean']:.4g} against a target of {worst['target']:.4g}, {miss.max():.1f} MCSE "
            f"away where chance allows {limit:.1f}. They do not follow the maximum-entropy "
            f"distribution: {remedy}"
        )
