"""What `explain` measured, before it is put into words."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import stdtrit

from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.support.results import Settings
from maxent_ppl.tasks.trials import Trials, worse_by

from ..baselines import keeps_up, mean_scores

LEVEL = 0.05  # of every test
CLOSE = 0.03  # scores count as equal within this, in accuracy or in relative squared error
FAR_MOVE = 0.3  # standard deviations, by which pinning may move the weights
FEW_TRIALS = 50  # with fewer held-out inputs, the scores are rough
WIDER = 4  # times as many neurons, for `wider_move`
MIN_SHUFFLES = 3  # that must be fitted to give a baseline
_CLEARLY_FURTHER = 1.25  # a ratio of two moves


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """A network beside the most random networks that compute the same function.

    The function is this network's own map from inputs and state to outputs and state, with
    whatever is peculiar to it. `sample_ensemble` asks what the task alone forces.

    The *fit* is the maximum-entropy distribution of one neuron's weights, given that function. A
    *surrogate* is a network of neurons drawn from the fit. It is *pinned* by moving its weights a
    little, until it computes the function despite its finite size. Information is in nats per
    neuron, and a *move* is the root mean square change of the weights, in standard deviations.

    Attributes:
        core: The network that was explained, with its neurons sorted. If the original had a high
            rank, this is a low-rank network that performs as it does.
        fitted_trials: The trials from which the core and its function were taken. The others were
            held out.
        maxent: The fit.
        pinned_tolerance: The relative squared error to which surrogates are pinned. One that still
            fails the fitted trials is pinned more tightly. It is below ``maxent.tolerance`` if the
            solver could not reach it.
        performance: A row for each kind of ``network`` and each ``draw``, with its ``accuracy`` or
            ``relative_error`` on held-out trials, and its ``move``.
        curve: For each ``tolerance`` tried, the ``information`` with its ``error``, and the
            surrogates' mean score and ``move``.
        extra_information: A lower bound on the Kullback-Leibler divergence of the core's neurons
            from the fit, estimated on held-out neurons.
        extra_interval: The 95% interval of that bound.
        structure: A row for each ``statistic`` of one or two standardised weights, which are named
            in ``first`` and ``second``. It has the ``observed`` and ``predicted`` means, their
            difference ``z`` in standard errors, and ``p_adjusted``, which allows for the number of
            statistics. ``forced`` is how far the prediction lies from that for independent Gaussian
            weights, in standard deviations.
        p_value: The probability that maximum entropy gives a departure as large as the largest in
            `structure`. It cannot fall below 0.001, or below 0.005 if there are few neurons. It is
            NaN if the test could not be trusted.
        no_p_value: Why `p_value` is NaN. It is empty otherwise.
        examples: The first ``output`` of each kind of network on a few held-out trials.
        information_error: The standard deviation of `information` between seeds. Most of it comes
            from where the searches for the tolerance and the rank stop, unless those were given.
        baseline: For each ``shuffle`` of the weights, its ``information`` at the same rank and
            tolerance, with its ``error``. If it could not be fitted, ``failure`` says why.
        wide: The scores of very wide networks that are not pinned. Each ``draw`` has its own
            held-out trials. ``miss`` is the relative squared error in the function, and ``noise``
            is the part of that which comes from sampling.
        wider_move: The move of a surrogate with four times as many neurons. It is measured only if
            `move` is large, and is NaN otherwise.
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
    # Version 0.1 lacked the remaining fields.
    no_p_value: str = ""
    information_error: float = math.nan
    baseline: pd.DataFrame | None = None
    wide: pd.DataFrame | None = None
    wider_move: float = math.nan

    @property
    def rank(self) -> int:
        """The rank of the core. It is 0 for a feed-forward network."""
        return self.core.rank

    @property
    def information(self) -> float:
        """How far the function lowers a neuron's entropy, in nats, at ``maxent.tolerance``."""
        return self.maxent.information

    @property
    def error_at_tolerance(self) -> float:
        """The standard deviation of `information` between seeds, at this tolerance and rank.

        It includes the Monte Carlo error, the choice of probes and, for a core, the choice of
        trials, which is estimated from three resamplings.
        """
        if "error" not in self.curve:
            return math.nan
        return float(
            self.curve.loc[self.curve["tolerance"] == self.maxent.tolerance, "error"].max()
        )

    @property
    def baseline_information(self) -> float:
        """The mean `information` of the network with its weights shuffled; NaN if there is none."""
        return baseline_of(self.baseline, self.core.neurons)[0]

    @property
    def baseline_error(self) -> float:
        """How far from `baseline_information` one more shuffle would typically lie."""
        return baseline_of(self.baseline, self.core.neurons)[1]

    @property
    def differs_from_baseline(self) -> bool:
        """Whether `information` differs from the baseline, by Student's t at the 5% level."""
        shuffles = 0 if self.baseline is None else self.baseline["information"].count()
        error = math.hypot(self.baseline_error, self.error_at_tolerance)
        allowed = stdtrit(max(shuffles - 1, 1), 1 - LEVEL / 2) * error
        return bool(abs(self.information - self.baseline_information) > allowed)

    @property
    def exceeds_baseline(self) -> bool:
        """Whether `information` is significantly above the baseline. If not, it shows nothing."""
        return self.differs_from_baseline and self.information > self.baseline_information

    @property
    def measure(self) -> str:
        """``"accuracy"`` or ``"relative_error"``."""
        return str(self.performance.columns[2])

    @property
    def scores(self) -> pd.Series:
        """The mean of `measure` for each kind of network."""
        return mean_scores(self.performance)

    @property
    def wide_errors(self) -> pd.Series:
        """The standard error of each kind's mean score in `wide`, from its draws and its trials."""
        table = self.performance[:0] if self.wide is None else self.wide
        return table.groupby("network", sort=False)[self.measure].sem()

    @property
    def move(self) -> float:
        """How far the surrogates' weights had to move, in standard deviations."""
        return float(self._moves("surrogate").mean())

    @property
    def move_spread(self) -> float:
        """The standard deviation of `move` between surrogates."""
        return float(self._moves("surrogate").std())

    @property
    def gaussian_move(self) -> float:
        """How far neurons from one Gaussian had to move, in standard deviations."""
        return float(self._moves("pinned Gaussian").mean())

    @property
    def gaussian_move_spread(self) -> float:
        """The standard deviation of `gaussian_move` between networks."""
        return float(self._moves("pinned Gaussian").std())

    def _moves(self, kind: str) -> pd.Series:
        return self.performance.loc[self.performance["network"] == kind, "move"]

    @property
    def gaussian_suffices(self) -> bool:
        """Whether unpinned Gaussian networks come within 0.03 of the original."""
        table = self.performance if self.wide is None else self.wide
        return keeps_up(mean_scores(table), "Gaussian control", CLOSE)

    @property
    def favours_fit(self) -> bool:
        """Whether the fit's neurons beat Gaussian ones, beyond the scatter of the draws.

        Either its wide networks score over 0.03 better, or Gaussian neurons move over 1.25 times
        as far.
        """
        own, gaussian = (self._moves(kind).to_numpy() for kind in ("surrogate", "pinned Gaussian"))
        if _clearly_above(gaussian - own, (_CLEARLY_FURTHER - 1) * self.move):
            return True
        if self.wide is None:
            return False
        scores = self.wide.pivot_table(self.measure, "draw", "network")
        # An error of 1 is that of silence. Beyond it, one overflow would decide the comparison.
        own, gaussian = (scores[kind].clip(upper=1) for kind in ("surrogate", "Gaussian control"))
        return _clearly_above(np.asarray(worse_by(gaussian, own, self.measure)), CLOSE)

    @property
    def deviations(self) -> pd.DataFrame:
        """The rows of `structure` whose adjusted p-value is at most 0.05, the largest first."""
        return self.structure[self.structure["p_adjusted"] <= LEVEL]


def baseline_of(table: pd.DataFrame | None, neurons: int) -> tuple[float, float]:
    """The shuffles' mean information, and its error in predicting another. NaN if too few."""
    if table is None or (count := table["information"].count()) < MIN_SHUFFLES:
        return math.nan, math.nan
    mean = max(float(table["information"].mean()), 0.0)
    # A few shuffles can agree by luck. Chance information is χ² / 2N, whose variance is mean / N.
    variance = max(table["information"].std() ** 2, mean / neurons) * (1 + 1 / count)
    # The fits' own errors are partly a bias, which averaging does not reduce.
    return mean, math.sqrt(variance + table["error"].mean() ** 2)


def _clearly_above(differences: Float[np.ndarray, " draws"], least: float) -> bool:
    """Whether their mean exceeds `least`, and is positive by Student's t at the 5% level."""
    error = differences.std(ddof=1) / math.sqrt(count := len(differences))
    return bool(differences.mean() > max(least, stdtrit(count - 1, 1 - LEVEL) * error))
