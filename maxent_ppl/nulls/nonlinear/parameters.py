"""The multipliers of a `NonlinearMaxEnt` in the user's units, and what follows from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.networks.layer import Layer
from maxent_ppl.support import checks
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings, assign
from maxent_ppl.support.types import Floats, JsonValue
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.task import Task

from ..interface import gaussian_entropy
from .goals import Goal
from .solver.solution import VerifiedDensity

if TYPE_CHECKING:
    import pandas as pd

_RIM_SHARE = 1e-3  # the bound matters if more neurons than this lie close to it


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearParameters:
    """The fields of a `NonlinearMaxEnt`, which documents them, apart from its samplers."""

    goal: Goal
    solution: VerifiedDensity
    incoming_variance: Float[np.ndarray, " incoming"]
    outgoing_variance: Float[np.ndarray, " outgoing"]
    tolerance: float
    entropy: float
    information_error: float
    settings: Mapping[str, JsonValue]

    def __post_init__(self) -> None:
        assign(self, settings=Settings(self.settings), entropy=float(self.entropy))
        checks.read_only(self.incoming_variance)
        checks.read_only(self.outgoing_variance)

    @property
    def task(self) -> Task | None:
        return self.goal.task

    @property
    def activation(self) -> str:
        return self.goal.activation

    @cached_property
    def responses(self) -> Responses:
        """The probes z and their target responses. For a task, they are those that were fitted."""
        if isinstance(self.goal.source, Responses):
            return self.goal.source
        problem, goal = self.solution.density.problem, self.goal
        targets = np.kron(problem.orbits.signs[:, None], problem.targets) * goal.outgoing_scale
        probes = problem.orbits.expand(problem.probes) / goal.incoming_scale
        return Responses(probes, targets, self.activation)

    @property
    def alpha(self) -> Float[np.ndarray, " outgoing"]:
        """The multipliers of E[w_r²], (outgoing,)."""
        return self.solution.density.multipliers.alpha / self.goal.outgoing_scale**2

    @property
    def beta(self) -> Float[np.ndarray, " incoming"]:
        """The multipliers of E[x_b²], (incoming,)."""
        density = self.solution.density
        return density.problem.membership @ density.multipliers.beta / self.goal.incoming_scale**2

    @property
    def response_multipliers(self) -> Float[np.ndarray, "probes outgoing"]:
        """The multipliers λ of the responses, (probes, outgoing), in the order of `responses`."""
        density = self.solution.density
        return density.problem.spread(density.multipliers.lam) / self.goal.outgoing_scale

    @property
    def log_partition(self) -> float:
        """The log normaliser, log Z, as estimated by bridge sampling."""
        return float(self.solution.log_partition.value + self.goal.log_scale)

    @property
    def information(self) -> float:
        """The entropy, in nats per neuron, that computing the function removes.

        It is the entropy of independent Gaussian weights with the same variances, minus `entropy`.
        It grows as `tolerance` shrinks, so quote the two together.
        """
        variances = np.append(self.incoming_variance, self.outgoing_variance)
        return gaussian_entropy(variances) - self.entropy

    @property
    def bound(self) -> float:
        """The largest length allowed for x, with each weight in its standard deviations.

        It may be infinite. An unbounded activation needs a finite bound for the density to be
        normalisable. A bounded activation gets one if the entropy would otherwise be highest with a
        few huge neurons, which are too rare to sample reliably. The default for B incoming weights
        is ``|x|² < B + 12√(2B)``.
        """
        return self.solution.density.problem.radius

    @property
    def bound_matters(self) -> bool:
        """Whether the distribution would differ, or not exist, without its `bound`."""
        pressed = self.solution.steepest >= 1 or self.solution.rim_share > _RIM_SHARE
        return pressed or self.settings.get("condensed", False)

    @property
    def verification(self) -> "pd.DataFrame":
        """A table of the constraints, as measured on new chains that took no part in the fit.

        Each row has the ``target``, the ``measured`` value and its ``mcse``, which includes the
        noise in the multipliers. For a task, the error of the responses is measured on new stimuli.

        `solve_nonlinear` returns a result only if every constraint holds to within four standard
        errors, and it warns if the chains mix too slowly to trust. The squared error is estimated
        without bias, so it can come out negative. `notes` says if its noise exceeds the tolerance.
        """
        import pandas as pd

        goal, found = self.goal, self.solution
        rows: dict[str, Floats] = {}
        for name, targets, (values, errors), unit in (
            ("error[{}]", self.tolerance, found.misses, 1.0),
            ("outgoing[{}]^2", self.outgoing_variance, found.outgoing_squares, goal.outgoing_scale),
            ("incoming[{}]^2", self.incoming_variance, found.incoming_squares, goal.incoming_scale),
        ):
            columns = np.broadcast_arrays(targets, values * unit**2, errors * unit**2)
            rows |= {name.format(i): row for i, row in enumerate(np.transpose(columns))}
        table = pd.DataFrame.from_dict(rows, "index", columns=["target", "measured", "mcse"])
        return table.rename_axis("constraint")

    def outgoing_mean(self, incoming: ArrayLike) -> Float[np.ndarray, "*batch outgoing"]:
        """Compute E[w | x] = f(x) / 2α, (..., outgoing).

        Given x, w is normal with variance 1 / 2α.
        """
        x = checks.last_axis(incoming, "incoming", len(self.beta))
        probes, weights = self.responses.probes, self.response_multipliers / (2 * self.alpha)
        return len(probes) * Layer(probes, weights, self.activation)(x)

    def log_prob(
        self, incoming: ArrayLike, outgoing: ArrayLike | None = None
    ) -> Float[np.ndarray, " *batch"]:
        """The normalised log density at x (..., incoming) and w (..., outgoing).

        Without `outgoing`, it is the marginal density of x. It is -inf beyond `bound`.
        """
        x, alpha = checks.last_axis(incoming, "incoming", len(self.beta)), self.alpha
        mean = self.outgoing_mean(x)
        value = mean**2 @ alpha - x**2 @ self.beta - self.log_partition
        if outgoing is None:
            value = value + np.log(math.pi / alpha).sum() / 2
        else:
            w = checks.last_axis(outgoing, "outgoing", len(alpha))
            try:
                value = value - (w - mean) ** 2 @ alpha
            except ValueError:
                raise InputError(
                    f"incoming {x.shape} and outgoing {w.shape} must list the same neurons."
                ) from None
        inside = np.linalg.norm(x / self.goal.incoming_scale, axis=-1) < self.bound
        return np.where(inside, value, -np.inf)[()]

    def task_weights(self, incoming: Floats, outgoing: Floats) -> dict[str, Floats]:
        """Split neurons into the paper's w, I and H, and add their gains D.

        Empty without a `Task`.
        """
        if self.task is None:
            return {}
        I, H = np.split(incoming, [self.task.inputs], axis=-1)
        D = activation_named(self.activation).gain(H)
        return {"w": outgoing[..., 0], "I": I, "H": H, "D": D}
