"""Arrange the measurements and their test as tidy tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import PopulationMoments
from maxent_ppl.support.checks import Floats

from ..replicates.ranking import JointTest, mean_of_known
from .bootstrap import Measurement
from .structure import MEANINGS


def _rows(moments: PopulationMoments) -> pd.DataFrame:
    levels = [list(moments.statistics()), moments.grouping.labels]
    index = pd.MultiIndex.from_product(levels, names=["statistic", "population"])
    return index.to_frame(index=False)[["population", "statistic"]]


def by_network_table(
    moments: PopulationMoments, networks: Sequence[Network], measured: Sequence[Measurement]
) -> pd.DataFrame:
    tables = (
        _rows(moments).assign(
            network=number,
            variance=np.sqrt(network.output_variance * network.input_variance.mean()),
            observed=one.observed.ravel(),
            predicted=one.predicted.ravel(),
        )
        for number, (network, one) in enumerate(zip(networks, measured, strict=True))
    )
    return pd.concat(tables, ignore_index=True)


def population_table(
    moments: Sequence[PopulationMoments],
    measured: Sequence[Measurement],
    ends: Floats,
    test: JointTest,
) -> pd.DataFrame:
    table = _rows(moments[0])
    rows = slice(len(table))
    observed = np.array([one.observed.ravel() for one in measured])
    predicted = np.array([one.predicted.ravel() for one in measured])
    # Average both over the same networks, unless none of them has the population.
    paired = np.isfinite(observed) | np.isnan(observed).all(0)
    table["observed"] = mean_of_known(observed)
    table["lower"], table["upper"] = ends.reshape(2, -1)
    table["predicted"] = mean_of_known(np.where(paired, predicted, np.nan))
    if test.departure is not None:
        table["allowance"] = table["observed"] - table["predicted"] - test.departure[rows]
    _add_test(table, test.spread[rows], test.adjusted[rows])

    populations = len(moments[0].fraction)
    repeats = len(table) // populations
    table["neurons"] = np.tile(np.array([m.neurons for m in moments]).mean(0), repeats)
    reasons = [
        next(filter(None, notes), "") for notes in zip(*(m.notes() for m in moments), strict=True)
    ]
    table["note"] = [
        _note(reason, missing, len(measured), error, p, test)
        for reason, missing, error, p in zip(
            reasons * repeats,
            np.isnan(observed).sum(0),
            table["standard_error"],
            table["p_adjusted"],
            strict=True,
        )
    ]
    return table


def _note(
    reason: str, missing: int, networks: int, error: float, p_value: float, test: JointTest
) -> str:
    if missing:
        return reason if missing == networks else f"{reason} in {missing} of {networks} networks"
    if test.reason:
        return "not tested"
    if np.isnan(error):
        return "tiny: too rare under the fit to be tested"
    return "set by the fit" if np.isnan(p_value) else ""


def structure_table(measured: Sequence[Measurement], test: JointTest) -> pd.DataFrame:
    observed = pd.DataFrame([one.structure for one in measured]).mean()
    rows = slice(-len(observed), None)
    table = observed.rename_axis("statistic").reset_index(name="observed")
    table["predicted"] = test.centre[rows]
    _add_test(table, test.spread[rows], test.adjusted[rows])
    table["meaning"] = table["statistic"].map(MEANINGS)
    return table


def _add_test(table: pd.DataFrame, spread: Floats, adjusted: Floats) -> None:
    table["difference"] = table["observed"] - table["predicted"]
    table["standard_error"] = spread
    settled = np.isnan(adjusted) & np.isfinite(spread) & table["difference"].notna()
    table["z"] = ((table["difference"] - table.get("allowance", 0)) / spread).mask(settled, 0.0)
    table["p_adjusted"] = adjusted
