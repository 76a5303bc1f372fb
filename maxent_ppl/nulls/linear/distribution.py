"""The maximum-entropy distribution of one neuron."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping, Indices, PopulationMoments
from maxent_ppl.support import checks, limits
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.formatting import one_if_equal
from maxent_ppl.support.results import (
    Displayed,
    Settings,
    Summary,
    assign,
    relock,
    same_contents,
    tree_of,
)
from maxent_ppl.support.seeds import Seed
from maxent_ppl.tasks.task import Task, two_valued_matrix

from ..interface import Checks, gaussian_entropy, summary_of
from .gains.general import GeneralLaw
from .gains.law import Achieved, GainLaw
from .gains.symmetric import SymmetricLaw, exact_form

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Eigenvalues(NamedTuple):
    """A symmetric γ: s on differences between contexts, t on their mean."""

    s: float
    t: float


@dataclass(frozen=True, eq=False, repr=False)
class MaxEnt(Displayed):
    """p(w, I, D) ∝ exp(-α w² - Σ_a β_a I_a² + w Iᵀ γ D), as returned by `solve`.

    Attributes:
        task: The couplings that the distribution meets.
        gains: ``"binary"``, ``"continuous"``, or the fixed gains, (neurons, contexts).
        output_variance: E[w²].
        input_variance: E[I_a²], (inputs,).
        alpha: The multiplier of E[w²].
        beta: The multipliers of E[I_a²], (inputs,).
        coupling_multipliers: γ as it is stored. Read it through `gamma`, or `s` and `t`.
        settings: How the distribution was made.
    """

    task: Task
    gains: str | Floats
    output_variance: float
    input_variance: Floats
    alpha: float
    beta: Floats
    coupling_multipliers: Eigenvalues | Floats
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        assign(self, settings=Settings(self.settings))
        for value in (self.gains, self.input_variance, self.beta, self.coupling_multipliers):
            if isinstance(value, np.ndarray):
                checks.read_only(value)

    @property
    def contexts(self) -> int:
        return self.task.contexts

    @property
    def inputs(self) -> int:
        return self.task.inputs

    @property
    def gain_kind(self) -> str:
        """``"binary"``, ``"continuous"`` or ``"fixed"``."""
        return self.gains if isinstance(self.gains, str) else "fixed"

    @property
    def variance(self) -> float:
        """The weight scale σ² = σ_w σ_I, with σ_I² averaged over the inputs."""
        return math.sqrt(self.output_variance * self.input_variance.mean())

    @property
    def coupling(self) -> Floats:
        """E[w D_c I_a], (contexts, inputs)."""
        return self.task.target

    @property
    def symmetric(self) -> bool:
        """Whether all contexts are alike, so that `s` and `t` describe γ."""
        return isinstance(self.coupling_multipliers, Eigenvalues)

    @property
    def gamma(self) -> Floats:
        """The multipliers of the couplings, (inputs, contexts)."""
        if not isinstance(self.coupling_multipliers, Eigenvalues):
            return self.coupling_multipliers
        shared = (self.t - self.s) / self.contexts
        return two_valued_matrix(self.contexts, self.s + shared, shared)

    @property
    def s(self) -> float:
        """The eigenvalue of γ on differences between contexts."""
        return self._eigenvalues().s

    @property
    def t(self) -> float:
        """The eigenvalue of γ on the mean over contexts."""
        return self._eigenvalues().t

    def _eigenvalues(self) -> Eigenvalues:
        if isinstance(self.coupling_multipliers, Eigenvalues):
            return self.coupling_multipliers
        raise AttributeError(
            "s and t need a symmetric target, one input variance and free gains. Use gamma."
        )

    @cached_property
    def law(self) -> GainLaw:
        """The distribution of the gains alone."""
        scale = np.sqrt(4 * self.alpha * self.beta)
        if not self.symmetric:
            return GeneralLaw(self.gains, self.gamma / scale[:, None])
        form = exact_form(self.contexts, self.alpha, self.beta[0], self.s, self.t)
        return SymmetricLaw(self.gain_kind, form, self.s / scale[0], self.t / scale[0])

    @cached_property
    def _achieved(self) -> Achieved:
        return self.law.achieved(refined=True)

    @property
    def log_partition(self) -> float:
        """log Z; for fixed gains, the mean of log Z(D)."""
        gaussian = math.log(math.pi / self.alpha) + np.log(math.pi / self.beta).sum()
        return float(gaussian / 2 + self._achieved.log_normaliser)

    @property
    def entropy(self) -> float:
        """In nats, with counting measure on binary gains; for fixed gains, of (w, I) given D."""
        return self.log_partition + (1 + self.inputs) / 2  # the exponent is -χ²/2 at every D

    @property
    def information(self) -> float:
        """The entropy of independent Gaussian weights and uniform gains, less `entropy`.

        It is what the task costs in nats a neuron. For fixed gains it is that of (w, I) given D.
        """
        variances = np.append(self.output_variance, self.input_variance)
        gains = self.contexts * math.log(2) * (self.gain_kind == "binary")
        return float(gaussian_entropy(variances) + gains - self.entropy)

    @cached_property
    def residual(self) -> float:
        """The largest relative error of a constraint; couplings count relative to the largest.

        For continuous gains it is measured by a finer rule than the one that was solved.
        """
        return float(np.abs(self._errors(self._achieved)).max())

    @cached_property
    def quadrature_error(self) -> float:
        """The largest disagreement between the two rules, on the scale of `residual`."""
        if self.gain_kind != "continuous":
            return 0.0
        return float(np.abs(self._errors(self._achieved) - self._errors(self.law.achieved())).max())

    def _errors(self, achieved: Achieved) -> Floats:
        target = np.array(self.task.symmetry) if self.symmetric else self.coupling
        scale = np.sqrt(4 * self.alpha * (self.beta[0] if self.symmetric else self.beta))
        return np.hstack(
            [
                (1 + achieved.squares.sum()) / (2 * self.alpha * self.output_variance) - 1,
                (1 + achieved.squares) / (2 * self.beta * self.input_variance) - 1,
                (achieved.coupling / scale - target).ravel() / (np.abs(target).max() or 1.0),
            ]
        )

    @property
    def exact(self) -> bool:
        return True

    @property
    def verification(self) -> None:
        """The constraints need no measuring; see `residual`."""
        return None

    @property
    def evidence(self) -> str:
        return (
            f"It meets every constraint to a relative error of {self.residual:.1e}. The task costs "
            f"{self.information:z.3f} nats a neuron."
        )

    @property
    def notes(self) -> list[str]:
        """What to know before quoting its numbers."""
        if self.gain_kind == "fixed":
            return ["The gains are held fixed, so entropy and information leave out theirs."]
        return []

    def describe(self) -> dict[str, Any]:
        """The task, the multipliers and the accuracy, by name."""
        result = {
            "task": repr(self.task),
            "gains": self.gain_kind,
            "output variance": self.output_variance,
            "input variance": one_if_equal(self.input_variance),
            "alpha": self.alpha,
            "beta": one_if_equal(self.beta),
            **({"s": self.s, "t": self.t} if self.symmetric else {"gamma": self.gamma}),
            "entropy (nats)": self.entropy,
            "information (nats)": self.information,
            "residual": f"{self.residual:.1e}",
        }
        if self.gain_kind == "continuous":
            result["quadrature error"] = f"{self.quadrature_error:.1e}"
        return result

    def Q(self, D: ArrayLike) -> Floats:
        """Σ_a (γD)_a² / (4αβ_a) for gains D, (..., contexts)."""
        return (self.law.drive(checks.last_axis(D, "D", self.contexts)) ** 2).sum(-1)

    def covariance(self, D: ArrayLike) -> Floats:
        """Σ(D), the covariance of (w, I) given gains (..., contexts); w comes first."""
        gains, gap = self.checked_gains(D)
        size = 8 * gap.size * (1 + self.inputs) ** 2
        limits.require_memory(3 * size, "These covariances", "Use populations() instead.")
        loading = np.insert(self.law.drive(gains), 0, 1.0, axis=-1)
        outer = loading[..., :, None] * loading[..., None, :] / gap[..., None, None]
        return self._to_covariance(outer, self.beta)

    def _to_covariance(self, outer: Floats, beta: Floats) -> Floats:
        """The paper's Σ, from (1, GD)(1, GD)ᵀ / (1 - Q)."""
        scale = np.append(2 * self.alpha, 2 * beta) ** -0.5
        return (outer + np.diag(np.append(0.0, np.ones(len(beta))))) * np.outer(scale, scale)

    def checked_gains(self, D: ArrayLike) -> tuple[Floats, Floats]:
        """Gains at which (w, I) has a distribution, as an array, and their 1 - Q."""
        gains = checks.unit_interval(checks.last_axis(D, "D", self.contexts), "D")
        gap = np.asarray(self.law.gap(gains))
        if (gap <= 0).any():
            raise InputError(
                "Q(D) ≥ 1 for these gains, so (w, I) has no distribution there. "
                "Use gains like the ones that were held fixed."
            )
        return gains, gap

    def log_prob(self, w: ArrayLike, I: ArrayLike, D: ArrayLike) -> Floats:
        """The normalised log density at w (...), I (..., inputs) and D (..., contexts).

        It is -inf for gains outside their support. For fixed gains it is conditional on D.
        """
        w, I = checks.finite(w, "w"), checks.last_axis(I, "I", self.inputs)
        D = checks.last_axis(D, "D", self.contexts)
        try:
            np.broadcast_shapes(w.shape, I.shape[:-1], D.shape[:-1])
        except ValueError:
            raise InputError(
                f"w {w.shape}, I {I.shape} and D {D.shape} must list the same neurons."
            ) from None
        gap = self.law.gap(D)
        allowed = D * (1 - D) == 0 if self.gain_kind == "binary" else D * (1 - D) >= 0
        inside = allowed.all(-1) & (gap > 0)
        # The exponent as a sum of squares, which does not cancel near the smallest variance.
        noise = np.sqrt(self.beta) * I - math.sqrt(self.alpha) * w[..., None] * self.law.drive(D)
        value = -self.alpha * gap * w**2 - (noise**2).sum(-1) - self.log_partition
        if self.gain_kind == "fixed":
            value = value + self._achieved.log_normaliser + np.log(np.where(inside, gap, 1)) / 2
        return np.where(inside, value, -np.inf)[()]

    @cached_property
    def _drive_moments(self) -> dict[tuple[Any, ...], tuple[Floats, ...]]:
        """By grouping. They take a quadrature, and one report asks for them three times."""
        return {}

    def population_moments(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> PopulationMoments:
        """The exact covariances behind `populations`."""
        grouping = Grouping.checked((self.contexts, self.inputs), by, split, inputs)
        if (key := (grouping.by, grouping.split, grouping.inputs)) not in self._drive_moments:
            self._drive_moments[key] = self.law.drive_moments(grouping)
        fraction, outer, squares = map(np.copy, self._drive_moments[key])
        covariance = self._to_covariance(outer, self.beta[list(grouping.inputs)])
        total = ((1 + squares) / (2 * self.beta)).sum(-1)
        return PopulationMoments(grouping, self.inputs, fraction, covariance, total)

    def populations(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> "pd.DataFrame":
        """Exact fractions, correlations and selectivity, one row per population.

        Args:
            by: The one or two contexts, counted from 0, whose gains define the populations. The
                default is the paper's (D1, D2); ``by=0`` conditions on D1 alone.
            split: The gain above which a neuron counts as on, or one per context in `by`.
            inputs: The inputs to report: by default all of up to three, else the first two.
        """
        return self.population_moments(by, split=split, inputs=inputs).table()

    def sample(
        self,
        neurons: int | None = None,
        seed: Seed = 0,
        *,
        pinned: bool = False,
        activation: str | None = None,
    ) -> Network:
        """A network of exact, independent neurons.

        Args:
            neurons: How many. Fixed gains are used once each, in order, if this is their number
                or None; otherwise they are drawn with replacement.
            pinned: Condition the draw on meeting the couplings exactly and, with an
                `activation`, on giving no output without a stimulus.
            activation: Add context weights that give this activation the drawn gains.
        """
        from .sampling import sample

        return sample(self, neurons, seed, pinned, activation)

    def sample_network(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> Network:
        """`sample`, by the name under which every kind of distribution gives a `Network`."""
        return self.sample(neurons, seed, pinned=pinned)

    def sample_weights(self, D: ArrayLike, seed: Seed = 0) -> tuple[Floats, Floats]:
        """Exact draws of w (...) and I (..., inputs) given gains (..., contexts)."""
        from .sampling import sample_weights

        return sample_weights(self, D, seed)

    def model(
        self, marginalize: bool | None = None, centered: bool = False, neurons: int | None = None
    ) -> Callable[[], dict[str, Any]]:
        """A NumPyro model: a function of no arguments, for `run_mcmc` or `numpyro.infer.MCMC`.

        It has the site ``"D"`` and records ``"Q"``. It returns its values by name, so another
        model can call it and add factors or data.

        Args:
            marginalize: Integrate the weights out, which is the default unless `centered`.
                Otherwise the model also provides ``"w"`` and ``"I"``.
            centered: Make ``"w"`` and ``"I"`` sample sites, which can be conditioned on. By default
                they are computed from standard normal sites, which mix better.
            neurons: The prior of a network: every site gains a leading axis of this length.
                Without it, p(D) is the factor -½ log(1 - Q), which `Predictive` ignores.
        """
        from .model import NeuronModel

        marginalize = not centered if marginalize is None else marginalize
        return NeuronModel(self, marginalize, centered, neurons)

    @property
    def draw_checks(self) -> Checks:
        from . import checks

        return checks

    def to_datatree(self) -> "xr.DataTree":
        variables: dict[str, Any] = {
            name: getattr(self, name)
            for name in ("alpha", "output_variance", "entropy", "residual", "quadrature_error")
        }
        variables |= {name: ("input", getattr(self, name)) for name in ("beta", "input_variance")}
        if self.symmetric:
            variables |= self._eigenvalues()._asdict()
        else:
            variables["gamma"] = (("input", "context"), self.gamma)
        if self.gain_kind == "fixed":
            variables["fixed_gains"] = (("fixed_neuron", "context"), self.gains)
        attrs = {"gains": self.gain_kind, "settings": Settings(self.settings).json}
        # One flat group, since ArviZ 0.23 drops nested ones.
        task = self.task.to_datatree().data_vars
        return tree_of(variables | {str(name): task[name] for name in task}, attrs)

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        kind, data = tree.attrs["gains"], tree.to_dataset(inherit=False)
        return cls(
            Task.from_datatree(tree),
            data["fixed_gains"].values.copy() if kind == "fixed" else kind,
            data["output_variance"].item(),
            data["input_variance"].values.copy(),
            data["alpha"].item(),
            data["beta"].values.copy(),
            Eigenvalues(data["s"].item(), data["t"].item())
            if "s" in data
            else data["gamma"].values.copy(),
            Settings.of(tree),
        )

    __eq__ = same_contents
    __setstate__ = relock

    def _summary(self) -> Summary:
        return summary_of(self)

    def __repr__(self) -> str:
        return (
            f"MaxEnt({self.task!r}, gains={self.gain_kind!r}, variance={self.variance:.6g}, "
            f"entropy={self.entropy:.6g})"
        )
