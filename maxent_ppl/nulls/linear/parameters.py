"""The multipliers of a `MaxEnt`, and the quantities that follow from them in closed form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, limits
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings, assign
from maxent_ppl.support.types import Floats, JsonValue
from maxent_ppl.tasks.task import Task, two_valued_matrix

from ..interface import gaussian_entropy
from .gains.general import GeneralLaw
from .gains.law import Achieved, GainLaw
from .gains.symmetric import SymmetricLaw, exact_form


class Eigenvalues(NamedTuple):
    """A symmetric γ, by its eigenvalues: s on differences of contexts, and t on their mean."""

    s: float
    t: float


@dataclass(frozen=True, eq=False, repr=False)
class LinearParameters:
    """The fields of a `MaxEnt`, which documents them, apart from its samplers and models."""

    task: Task
    gains: str | Float[np.ndarray, "neurons contexts"]
    output_variance: float
    input_variance: Float[np.ndarray, " inputs"]
    alpha: float
    beta: Float[np.ndarray, " inputs"]
    coupling_multipliers: Eigenvalues | Float[np.ndarray, "inputs contexts"]
    settings: Mapping[str, JsonValue] = field(default_factory=dict)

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
    def coupling(self) -> Float[np.ndarray, "contexts inputs"]:
        """E[w D_c I_a], the linear response to input a in context c, (contexts, inputs)."""
        return self.task.target

    @property
    def symmetric(self) -> bool:
        """Whether all contexts are alike, so that `s` and `t` describe γ."""
        return isinstance(self.coupling_multipliers, Eigenvalues)

    @property
    def gamma(self) -> Float[np.ndarray, "inputs contexts"]:
        """The Lagrange multipliers γ of the couplings, (inputs, contexts)."""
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
        """The marginal distribution of the gains, with the weights integrated out."""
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
        """The log normaliser, log Z.

        For fixed gains, it is the mean of log Z(D) over the neurons.
        """
        gaussian = math.log(math.pi / self.alpha) + np.log(math.pi / self.beta).sum()
        return float(gaussian / 2 + self._achieved.log_normaliser)

    @property
    def entropy(self) -> float:
        """The entropy of one neuron, in nats.

        It is discrete in binary gains and differential in everything else. For fixed gains, it is
        the entropy of (w, I) given D.
        """
        return self.log_partition + (1 + self.inputs) / 2  # given D, the exponent is -χ²/2

    @property
    def information(self) -> float:
        """The entropy, in nats per neuron, that the task removes.

        It is the entropy of independent Gaussian weights of the same variances with uniform gains,
        minus `entropy`. For fixed gains, both entropies are of (w, I) given D.
        """
        variances = np.append(self.output_variance, self.input_variance)
        gains = self.contexts * math.log(2) if self.gain_kind == "binary" else 0.0
        return float(gaussian_entropy(variances) + gains - self.entropy)

    @cached_property
    def residual(self) -> float:
        """The largest relative error of any constraint.

        The error of a coupling is relative to the largest coupling. For continuous gains, the
        errors are measured with a finer quadrature than the solver used.
        """
        return float(np.abs(self._errors(self._achieved)).max())

    @cached_property
    def quadrature_error(self) -> float:
        """For continuous gains, how far the solver's quadrature is from a finer one.

        It is the largest disagreement in any constraint, on the scale of `residual`.
        """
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

    def Q(self, D: ArrayLike) -> Float[np.ndarray, " *batch"]:
        """Compute Q(D) = Σ_a (γD)_a² / (4αβ_a) for gains D, (..., contexts).

        Given D, the variance of w is 1 / (2α (1 - Q)).
        """
        return (self.law.drive(checks.last_axis(D, "D", self.contexts)) ** 2).sum(-1)

    def covariance(self, D: ArrayLike) -> Float[np.ndarray, "*batch weights weights"]:
        """Compute Σ(D), the covariance of (w, I) given gains D, (..., contexts). w comes first."""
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

    def checked_gains(
        self, D: ArrayLike
    ) -> tuple[Float[np.ndarray, "*batch contexts"], Float[np.ndarray, " *batch"]]:
        """Return D as an array, and its 1 - Q.

        Refuses gains at which (w, I) has no distribution.
        """
        gains = checks.unit_interval(checks.last_axis(D, "D", self.contexts), "D")
        gap = np.asarray(self.law.gap(gains))
        if (gap <= 0).any():
            raise InputError(
                "Q(D) ≥ 1 for these gains, so (w, I) has no distribution there. "
                "Use gains like the ones that were held fixed."
            )
        return gains, gap

    def log_prob(self, w: ArrayLike, I: ArrayLike, D: ArrayLike) -> Float[np.ndarray, " *batch"]:
        """Compute the normalised log density at w (...), I (..., inputs) and D (..., contexts).

        It is -inf for gains outside their support. For fixed gains, it is conditional on D.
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
