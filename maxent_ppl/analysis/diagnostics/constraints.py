"""Whether the draws follow the right distribution: each constraint against its target."""

from collections.abc import Iterator

import pandas as pd
from scipy.stats import norm

from maxent_ppl.inference.mixing import FALSE_ALARMS, listing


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
