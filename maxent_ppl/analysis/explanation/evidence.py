"""What `explain` measured, before it is put into words."""

from dataclasses import dataclass

import pandas as pd

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.support.results import Settings
from maxent_ppl.tasks.trials import Trials

from ..contenders import mean_scores

LEVEL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """A network beside the most random networks that compute the same function.

    Attributes:
        core: The network that was explained, with its neurons sorted. It has a lower rank than the
            original if that had a high one.
        fitted_trials: The trials that gave the core and the probes. The others were held out.
        maxent: The distribution of its neurons, given their function and variances.
        pinned_tolerance: That to which surrogates are pinned, unless one then fails those trials.
            It is below ``maxent.tolerance`` if the fit could go no further.
        performance: On held-out trials, one row for each ``network`` and ``draw``: its
            ``accuracy`` or ``relative_error``, and the ``move`` of its neurons in being pinned.
        curve: For each ``tolerance`` tried, the ``information``, and the surrogates' mean score and
            ``move``.
        extra_information: A held-out lower bound on KL(core's neurons ‖ maxent), in nats a neuron.
        extra_interval: The 95% interval of that bound.
        structure: For each ``statistic`` of a ``first`` and a ``second`` standardised weight, its
            ``observed`` and ``predicted`` mean, their difference ``z`` in standard errors, and
            ``p_adjusted`` for all that were tested. ``forced`` is how far the prediction lies from
            independent Gaussian weights, in standard deviations.
        p_value: The chance that maximum entropy gives a departure as large as the largest seen. It
            cannot fall below 0.001, or 0.005 for few neurons. NaN if it could not be trusted.
        no_p_value: Why `p_value` is NaN; empty if it is not.
        examples: The first ``output`` of each kind of network on a few held-out trials.
    """

    core: PlainNetwork
    fitted_trials: Trials
    maxent: NonlinearMaxEnt
    pinned_tolerance: float
    performance: pd.DataFrame
    curve: pd.DataFrame
    extra_information: float
    extra_interval: tuple[float, float]
    structure: pd.DataFrame
    p_value: float
    examples: pd.DataFrame
    settings: Settings
    no_p_value: str = ""

    @property
    def rank(self) -> int:
        """Of the core; 0 for a feed-forward network."""
        return self.core.rank

    @property
    def information(self) -> float:
        """What the function costs in nats a neuron, at ``maxent.tolerance``."""
        return self.maxent.information

    @property
    def measure(self) -> str:
        """``"accuracy"`` or ``"relative_error"``."""
        return str(self.performance.columns[2])

    @property
    def scores(self) -> pd.Series:
        """The mean of `measure` for each kind of network."""
        return mean_scores(self.performance)

    @property
    def move(self) -> float:
        """How far the surrogates' weights had to move, in standard deviations."""
        return self._mean_move("surrogate")

    @property
    def gaussian_move(self) -> float:
        """The same for Gaussian neurons. The fit's evidence is that `move` is shorter."""
        return self._mean_move("pinned Gaussian")

    def _mean_move(self, kind: str) -> float:
        return float(self.performance.loc[self.performance["network"] == kind, "move"].mean())

    @property
    def deviations(self) -> pd.DataFrame:
        """The rows of `structure` whose adjusted p-value is at most 0.05, the largest first."""
        return self.structure[self.structure["p_adjusted"] <= LEVEL]
