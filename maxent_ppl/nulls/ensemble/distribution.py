"""The result of `sample_ensemble`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import with_leaves
from maxent_ppl.support import limits, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Assessed, Result, Settings, assign
from maxent_ppl.support.types import Bools, Forwarded, Ints, PyTree, Unchecked, UserModel
from maxent_ppl.tasks.trials import Trials, require_trials

from . import controls, earlier, own_statistic, restore, sentences, storage
from .convergence import most_have_mixed
from .draws import Draws
from .groups import Groups
from .holding import Holding, Match, Penalties
from .performance import DRAWN, NO_TASK, ORIGINAL
from .potential import Matched, Potential, Statistics
from .record import NO_RECORD, CodeRecord
from .statistic_test import StatisticTest
from .verdict import MEANINGS

if TYPE_CHECKING:
    import xarray as xr

    from .bayes import Posterior
    from .model import EnsembleModel


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Assessed, Result):
    """The most random networks of one architecture that do a task, p(θ) ∝ exp(-λ L(θ)).

    Attributes:
        level: The mean loss of the draws on the fitted trials, which are those not held out.
        multiplier: λ, the Lagrange multiplier that holds the mean loss at the level.
        information: The entropy that the whole network loses by doing the task, in nats. It is the
            Kullback-Leibler divergence of p from p at λ = 0, and NaN if it was not measured.
        information_error: Its Monte Carlo error and half the gap between cooling and heating,
            added in quadrature. If it is infinite, `information` is only a lower estimate.
        curve: The information at this level and at higher ones.
        performance: The ``score`` and ``loss`` on held-out trials with fresh noise, and the same on
            the fitted trials. It has rows for the original, the draws, networks with no task, the
            original with its weights shuffled and, if it was given, the untrained network.
            ``settings["scored_trials"]`` says how many of the held-out trials were used.
        statistics: A row for each built-in statistic, with its ``verdict``: ``"generic"``,
            ``"forced"``, ``"short"``, ``"beyond"`` or ``"unresolved"``. ``observed`` is the
            network's value, ``mean`` the ensemble's, and ``no_task``, ``shuffled`` and ``initial``
            those of the controls. The effect sizes are in standard deviations: ``z`` sets the
            network against the ensemble, and ``forced`` the ensemble against no task. Their tests,
            ``p_value`` and ``forced_p_value``, are adjusted for the number of statistics. The
            manual's page on verdicts describes every column.
        problems: Why the results should not be quoted, and what to do. Empty if `ok`.
        notes: What to know before quoting them.
        fit: The statistics of the draws by chain, for ArviZ. With the fresh sampler, ``loss`` is
            the mean over the minibatches since the draw before.
        network: The original. None after `load`, if it was a live model; see `with_network`.
        trials: The trials that were given, or the first that the generator gave.
        held_out: A Boolean mask of the trials that the chains never saw.
        outputs: The outputs of one network of each kind in `performance`, on a few held-out trials.
        settings: The options of the run, and what it chose for itself.
    """

    _title = "Maximum-entropy ensemble"

    level: float
    multiplier: float
    information: float
    information_error: float
    curve: pd.DataFrame
    performance: pd.DataFrame
    statistics: pd.DataFrame
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    fit: "xr.DataTree"
    network: AnyNetwork | None
    trials: Trials
    held_out: Bools
    outputs: Mapping[str, np.ndarray]
    settings: Settings
    _groups: Groups
    # The free weights of the draws, then of the window, then of the networks with no task.
    _states: Float[np.ndarray, "states weights"]
    _draws: Int[np.ndarray, "chains draws"]  # indices into the states
    _window: Int[np.ndarray, " window"]  # likewise, of the exact chain through the network
    _springs: Float[np.ndarray, "2 matched"]  # the centre and the width of each restraint
    _match: Statistics = field(default_factory=dict)
    _record: CodeRecord = NO_RECORD  # from a file
    # Earlier versions saved neither of these.
    _no_task: Ints | None = None  # indices into the states, (chains, networks)
    _p_value: float | None = None

    def __post_init__(self) -> None:
        if "verdict" not in self.statistics:
            how = {"held": self.settings["match"], "finished": self.settings["done"] == 1}
            assign(self, statistics=earlier.with_verdicts(self.statistics, self.fit, **how))
        if self._no_task is None and earlier.NOTE not in self.notes:
            assign(self, notes=(*self.notes, earlier.NOTE))

    def __setstate__(self, state: dict[str, Unchecked]) -> None:
        super().__setstate__(state)
        self.__post_init__()

    @property
    def method(self) -> Literal["exact", "fresh"]:
        """Which sampler made the draws."""
        return self.settings.get("method", "exact")

    @property
    def mixed(self) -> pd.Series:
        """For each statistic, whether its R-hat is at most 1.1, with 50 effective draws or more.

        A count that is the same in every draw counts as mixed if half of the others have.
        """
        return self.statistics["mixed"].astype(bool)

    @property
    def p_value(self) -> float:
        """The p-value of the hypothesis that the network is a draw, across all `statistics`."""
        return float(self.statistics["p_value"].min()) if self._p_value is None else self._p_value

    @property
    def groups(self) -> pd.DataFrame:
        """What every draw keeps of the weights: each group's scale and sign, and what is fixed."""
        return self._groups.table()

    @property
    def weights(self) -> Sequence[PyTree]:
        """The weights of each of `networks`."""
        return Draws(self._weights_at, self._draws.ravel())

    @property
    def networks(self) -> Sequence[UserModel]:
        """The draws, chain after chain, each of the kind that was given.

        A live model's code is not saved, so after `load` they are dicts of arrays.
        """
        return Draws(self._network_at, self._draws.ravel())

    @property
    def sentences(self) -> list[str]:
        """Three paragraphs: the draws' scores, what the task forces, and the other verdicts."""
        return sentences.sentences(self)

    def _weights_at(self, state: int) -> PyTree:
        arrays = self._groups.filled(self._states[state])
        return arrays if self.network is None else with_leaves(self.network.weights, arrays)

    def _network_at(self, state: int) -> UserModel:
        return self._network_of(self._groups.filled(self._states[state]))

    def _network_of(self, arrays: Mapping[str, np.ndarray]) -> UserModel:
        if self.network is None:
            return arrays
        return self.network.with_weights(with_leaves(self.network.weights, arrays)).as_given()

    def examples(self) -> dict[str, dict[str, np.ndarray]]:
        """The arrays, by name, of the original, of two draws and of a network with no task."""
        states = {f"{DRAWN} 1": self._draws[0, -1], f"{DRAWN} 2": self._draws[-1, -1], NO_TASK: -1}
        drawn = {name: self._groups.filled(self._states[at]) for name, at in states.items()}
        return {ORIGINAL: dict(self._groups.weights), **drawn}

    @limits.refusing_out_of_memory("This statistic", "Compute it on fewer or shorter trials.")
    def test(self, statistic: Callable[[UserModel], Unchecked]) -> StatisticTest:
        """The verdict on a statistic of your own, with its controls.

        Args:
            statistic: Takes one of `networks`, and returns a number, an array or a dict of those.
                It may use any Python library. It should not depend on the order of the neurons.
                Choose it before you look at the weights.
        """
        no_task = np.array([[-1]]) if self._no_task is None else self._no_task
        states = own_statistic.States(
            draws=self._states[self._draws],
            window=self._states[self._window],
            no_task=self._states[no_task],
            no_task_from_chains=bool(self.settings["match"]),
            shuffled=controls.shuffled(self._groups, controls.NUM_SHUFFLES, self.settings["seed"]),
        )
        caveats = [] if self.ok else ["The ensemble is not ok, so this is provisional."]
        if self._no_task is None:
            caveats.append(earlier.NOTE_ON_TESTS)
        if self.settings.get("runaway_rate"):
            caveats.append(
                "The run turned to holding the network's mean squared rate in the draws."
            )
        not_held = self.statistics.drop(self.settings["match"], errors="ignore")
        return own_statistic.tested(
            statistic,
            network_of=self._network_of,
            groups=self._groups,
            states=states,
            initial=self._groups.initial,
            typical_bias=self.settings.get("bias") if self.method == "fresh" else None,
            chains_have_mixed=self.ok or most_have_mixed(not_held),
            caveats=caveats,
            source_of_departures=sentences.source_of_departures(self),
        )

    def model(self, trials: Trials | None = None) -> "EnsembleModel":
        """The distribution as a NumPyro model, for any of its samplers.

        A model needs fixed trials and frozen noise. For the exact sampler's ensemble it is the same
        distribution. For the fresh sampler's, it approaches it as the trials grow in number.

        Args:
            trials: The trials of its loss. By default they are ``trials[~held_out]``.
        """
        from .model import EnsembleModel  # only this needs NumPyro

        held = dict(self._match)
        if self.network is not None and self.settings.get("runaway_rate"):  # the user never gave it
            held |= Holding.of("rate", None).statistics(self.network, self.trials, self._groups)
        if self.network is None or held.keys() != set(self.settings["match"]):
            raise InputError(
                "A file holds no code, and this ensemble needs its model or its matched "
                "statistics. Give them back with with_network(model, match=..., penalties=...)."
            )
        trials = self.trials[~self.held_out] if trials is None else require_trials(trials)
        held = {name: held[name] for name in self.settings["match"]}
        potential = Potential.of(self.network, trials, self._groups, held)
        centres, widths = self._springs
        offsets = self._states[self._draws[0, -1]] - potential.spheres.centres
        start = {"z": offsets / potential.spheres.factors}
        potential = replace(potential, widths=widths.astype(np.float32))
        return EnsembleModel(potential, self.multiplier, centres, start)

    @limits.refusing_out_of_memory("This posterior", "Ask for fewer draws.")
    def posterior(
        self,
        prior_variance: float | Mapping[str, float] | Literal["own"] | None = None,
        noise: float | None = None,
        seed: seeds.Seed = 0,
        *,
        draws: int = 500,
        warmup: int = 300,
        progress: bool = True,
    ) -> "Posterior":
        """Sample a Bayesian posterior of the same network by stock NUTS, and set it beside this.

        Its data are ``trials[~held_out]``. With the defaults, and the exact sampler, the two are
        one distribution. Zeros, signs and frozen weights stay.

        Args:
            prior_variance: The variance of a normal prior, in place of the fixed scales. Give one
                number, one for each array by its name, or ``"own"`` for each group's mean square.
            noise: The standard deviation of the targets' errors, in place of the matched loss. For
                labels it is a temperature, and 1 is the plain categorical likelihood.
            draws, warmup: The lengths of each of two chains, which start at draws of the ensemble.
        """
        from .bayes import posterior_of

        return posterior_of(self, prior_variance, noise, seed, draws, warmup, progress)

    def with_network(
        self,
        network: UserModel,
        *,
        match: Match | None = None,
        penalties: Penalties | None = None,
        **options: Forwarded,
    ) -> Self:
        """After `load`, give back the code that a file cannot hold.

        The saved weights, frozen weights and buffers replace those of a copy of the model, which
        must then give the saved network's outputs.

        Args:
            network, options: As for `as_network`.
            match, penalties: As they were given to `sample_ensemble`.

        Raises:
            InputError: If the model or a function of `match` computes something else.
        """
        record = self._record.completed(self.network, self.trials, self._match)
        original = restore.restored_network(self, record, network, options)
        functions = self._match
        if given := Holding.of(match, penalties).statistics(original, self.trials, self._groups):
            functions = restore.restored_match(self, record, original, given)
        return replace(self, network=original, _match=Matched(functions), _record=record)

    def summary(self) -> pd.Series:
        """The main numbers, as one row of a table of many networks."""
        scores = self.performance["score"]
        row = {"weights": self._states.shape[1], "measure": self.trials.measure}
        row |= {kind.replace(" ", "_"): scores[kind] for kind in (ORIGINAL, DRAWN, NO_TASK)}
        counts = self.statistics["verdict"].value_counts()
        row |= {verdict: int(counts.get(verdict, 0)) for verdict in MEANINGS}
        names = "method", "level", "information", "information_error", "p_value", "ok"
        row |= {name: getattr(self, name) for name in names}
        row["runaway_rate"] = self.settings.get("runaway_rate") or np.nan
        return pd.Series(row | {"problems": " ".join(self.problems)})

    def to_datatree(self) -> "xr.DataTree":
        return storage.to_tree(self)

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        return cls(**storage.fields_from_tree(tree))

    def _main_table(self) -> tuple[pd.DataFrame, str]:
        return self.performance, "Performance"

    def __repr__(self) -> str:
        return (
            f"Ensemble(draws={self._draws.size}, level={self.level:.3g}, "
            f"information={self.information:.4g}, p_value={self.p_value:.2g}, ok={self.ok})"
        )
