"""`diagnose`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..maxent import MaxEnt, require_maxent
from ..support import arviz_compat
from ..support.fits import as_fit, maxent_of, posterior_of
from .constraints import constraint_problems, constraint_table
from .diagnosis import Diagnosis
from .mixing import MIN_DRAWS, mixing_problems, mixing_table
from .quantities import judged_series

_COLUMNS = ["mean", "sd", "mcse", "r_hat", "ess_bulk", "ess_tail", "flips", "target", "z"]
_MIN_BFMI = 0.3


def diagnose(
    fit: Any, maxent: MaxEnt | None = None, *, variables: Sequence[str] | None = None
) -> Diagnosis:
    """Judge whether the chains converged, and to the right distribution.

    Args:
        fit: From `run_mcmc` or `bayesian_posterior`; or an ArviZ tree, or a stock NumPyro `MCMC`.
        maxent: The distribution whose constraints the draws should meet. A fit of a `MaxEnt`
            already records it.
        variables: Judge the mixing of only these, such as summaries that a symmetry of the model
            leaves unchanged.
    """
    tree = as_fit(fit)
    maxent = maxent_of(tree) if maxent is None else require_maxent(maxent)
    posterior = posterior_of(tree)
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    with np.errstate(invalid="ignore", over="ignore"):  # non-finite draws are reported below
        table = pd.concat(mixing_table(series) for series in judged_series(tree, maxent, variables))
        problems = list(mixing_problems(table, chains, draws))
        if maxent is not None:
            constraints = constraint_table(posterior, maxent)
            problems += constraint_problems(constraints)
            rows = [*table.index.difference(constraints.index, sort=False), *constraints.index]
            table = constraints.combine_first(table).loc[rows]

    statistics: Any = tree.children.get("sample_stats", {})
    divergences = bfmi = None
    if "diverging" in statistics and (divergences := int(statistics["diverging"].sum())):
        problems.append(
            f"{divergences} steps diverged, so part of the distribution may be missing. Raise "
            "target_accept to 0.95 or more, or reparameterise the model."
        )
    if "energy" in statistics and draws >= MIN_DRAWS:
        with np.errstate(invalid="ignore", divide="ignore"):
            energy = statistics["energy"].transpose("chain", "draw").to_numpy()
            bfmi = float(arviz_compat.bfmi(energy).min())
        if not bfmi >= _MIN_BFMI:
            problems.append(
                f"A chain explores the energy slowly (BFMI {bfmi:.2f}, where {_MIN_BFMI} is "
                "needed). Reparameterise the model, or run a longer warmup."
            )
    table = table.reindex(columns=_COLUMNS).astype(float).rename_axis("quantity")
    return Diagnosis(tuple(problems), table, divergences, bfmi)
