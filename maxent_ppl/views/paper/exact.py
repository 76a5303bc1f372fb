"""Tables of exact statistics by population, for K contexts and in the limit K → ∞."""

import itertools

import numpy as np
import pandas as pd

from maxent_ppl.networks.populations import Grouping, PopulationMoments
from maxent_ppl.nulls.linear.closed_forms import large_k_covariance
from maxent_ppl.nulls.linear.distribution import MaxEnt
from maxent_ppl.nulls.linear.solve import solve
from maxent_ppl.support.checks import Floats
from maxent_ppl.tasks.task import input_selection

# Σ is quadratic in the gains, so two Gauss nodes in each half of [0, 1] average it exactly.
_NODES = {"binary": [0, 1], "continuous": np.add.outer([1, 3], [-(3**-0.5), 3**-0.5]).ravel() / 4}


def table_of(moments: PopulationMoments, **labels: object) -> pd.DataFrame:
    return pd.DataFrame({**labels, "population": moments.grouping.labels, **moments.statistics()})


def maxent_table(maxent: MaxEnt, by: tuple[int, ...] = (0, 1)) -> pd.DataFrame:
    moments = maxent.population_moments(by, inputs=(0, 1))
    labels = {"gains": maxent.gain_kind, "contexts": maxent.contexts}
    return table_of(moments, **labels, weight_scale=maxent.variance)


def curves(
    contexts: int, scales: Floats, gains: str = "binary", by: tuple[int, ...] = (0, 1)
) -> pd.DataFrame:
    task = input_selection(contexts)
    return pd.concat(maxent_table(solve(task, scale, gains), by) for scale in scales)


def large_k_curves(
    scales: Floats, gains: str = "binary", by: tuple[int, ...] = (0, 1)
) -> pd.DataFrame:
    grouping = Grouping.checked((2, 2), by)
    nodes = np.array(list(itertools.product(_NODES[gains], repeat=2)))
    members = grouping.membership(nodes) == np.arange(len(grouping.labels))[:, None]
    tables = []
    for scale in scales:
        at_nodes = np.array([large_k_covariance(D, scale, gains) for D in nodes])
        covariance = np.array([at_nodes[inside].mean(0) for inside in members])
        total = covariance[:, 1, 1] + covariance[:, 2, 2]
        moments = PopulationMoments(grouping, 2, members.mean(1), covariance, total)
        tables.append(table_of(moments, gains=gains, contexts=np.inf, weight_scale=scale))
    return pd.concat(tables)
