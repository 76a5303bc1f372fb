"""The maximum-entropy distribution of one neuron of a non-linear layer."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Indices, PopulationMoments
from maxent_ppl.support import checks
from maxent_ppl.support.activations import GAIN_ACTIVATIONS, activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.formatting import one_if_equal
from maxent_ppl.support.results import Displayed, Settings, Summary, assign, same_contents
from maxent_ppl.support.seeds import Seed, generator
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.task import Task

from ..interface import Checks, gaussian_entropy, summary_of, task_of
from . import sampling, storage
from .goals import Goal
from .solution import Solution

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_RIM_SHARE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearMaxEnt(Displayed):
    """p(x, w) ∝ exp(-Σ β x² - Σ α w² + Σ_r w_r f_r(x)), with f_r(x) = Σ_p λ_pr φ(x·z_p).

    `solve_nonlinear` returns it. For a task, x is the input weights I, then the context weights H.

    Attributes:
        incoming_variance: E[x_b²], (incoming,).
        outgoing_variance: E[w_r²], (outgoing,).
        tolerance: The relative squared error of E[w φ(x·z)] that was allowed.
        entropy: In nats.
        information_error: The Monte Carlo standard error of `entropy` and `information`.
        settings: How the distribution was made.
    """

    goal: Goal
    solution: Solution
    incoming_variance: Floats
    outgoing_variance: Floats
    tolerance: float
    entropy: float
    information_error: float
    settings: Mapping[str, Any]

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
        """The probes z and their targets; for a task, the stimuli that were fitted."""
        if isinstance(self.goal.source, Responses):
            return self.goal.source
        problem, goal = self.solution.density.problem, self.goal
        targets = np.kron(problem.orbits.signs[:, None], problem.targets) * goal.outgoing_scale
        probes = problem.orbits.expand(problem.probes) / goal.incoming_scale
        return Responses(probes, targets, self.activation)

    @property
    def alpha(self) -> Floats:
        """The multipliers of E[w_r²], (outgoing,)."""
        return self.solution.density.multipliers.alpha / self.goal.outgoing_scale**2

    @property
    def beta(self) -> Floats:
        """The multipliers of E[x_b²], (incoming,)."""
        density = self.solution.density
        return density.problem.membership @ density.multipliers.beta / self.goal.incoming_scale**2

    @property
    def response_multipliers(self) -> Floats:
        """λ, (probes, outgoing), in the order of `responses`."""
        density = self.solution.density
        return density.problem.spread(density.multipliers.lam) / self.goal.outgoing_scale

    @property
    def log_partition(self) -> float:
        return float(self.solution.log_partition.value + self.goal.log_scale)

    @property
    def information(self) -> float:
        """The entropy of independent Gaussians with these variances, less `entropy`.

        It is what the function costs in nats a neuron, and it grows as `tolerance` shrinks.
        """
        variances = np.append(self.incoming_variance, self.outgoing_variance)
        return gaussian_entropy(variances) - self.entropy

    @property
    def bound(self) -> float:
        """The largest length of x, with each weight in its standard deviations; it may be infinite.

        An unbounded activation needs one for the density to be proper. A bounded one gets it if
        the entropy would otherwise peak with a few huge neurons, too rare to count reliably.
        """
        return self.solution.density.problem.radius

    @property
    def bound_matters(self) -> bool:
        """Whether the distribution would be another, or none, without `bound`."""
        pressed = self.solution.steepest >= 1 or self.solution.rim_share > _RIM_SHARE
        return pressed or self.settings.get("condensed", False)

    @property
    def verification(self) -> "pd.DataFrame":
        """Each constraint's ``target``, its value ``measured`` on new chains, and the ``mcse``.

        The last includes the noise in the multipliers. A task's error is on fresh stimuli.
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

    @property
    def exact(self) -> bool:
        return False

    @property
    def evidence(self) -> str:
        return (
            f"At a tolerance of {self.tolerance:.3g}, the function costs {self.information:.3f} ± "
            f"{self.information_error:.3f} nats a neuron. On new neurons"
            f"{' and stimuli' if self.task else ''}, the relative squared error is "
            f"{self._verified_error}."
        )

    @property
    def _verified_error(self) -> str:
        misses = self.solution.misses
        worst = misses.value.argmax()
        return f"{misses.value[worst]:.2g} ± {misses.error[worst]:.1g}"

    @property
    def notes(self) -> list[str]:
        """What to know before quoting its numbers."""
        notes, found = [], self.solution
        if self.bound_matters:
            without = "some neurons would be larger"
            if found.steepest >= 1:
                without = f"there would be no distribution (q = {found.steepest:.2f})"
            notes.append(
                f"The bound matters: incoming weights are held within {self.bound:.3g} standard "
                f"deviations, and {found.rim_share:.2%} of neurons are in its outermost tenth. "
                f"Without it {without}."
            )
        if (noise := found.misses.error.max()) > self.tolerance:
            notes.append(
                f"The Monte Carlo error of the responses, {noise:.1g}, exceeds the tolerance, so "
                "only pinned samples are sure to meet that. More particles would lower it."
            )
        if not self.settings.get("mixed", True):
            notes.append("The chains mix too slowly: samples may be biased, and errors too small.")
        return notes

    def describe(self) -> dict[str, Any]:
        """The goal, the multipliers and the accuracy, by name."""
        goal: dict[str, Any] = {"task" if self.task else "responses": repr(self.goal.source)}
        variances = {"outgoing": self.outgoing_variance, "incoming": self.incoming_variance}
        betas = {"beta": self.beta}
        if self.task:
            alike = self.task.symmetry is not None
            goal["coupling"] = f"{self.coupling.diagonal().mean():.2f}" if alike else self.coupling
            I, H = np.split(self.incoming_variance, [self.task.inputs])
            variances = {"output": self.outgoing_variance, "input": I, "context": H}
            I, H = np.split(self.beta, [self.task.inputs])
            betas = {"input beta": I, "context beta": H}
        return goal | {
            "activation": self.activation,
            **{f"{name} variance": one_if_equal(values) for name, values in variances.items()},
            "tolerance": self.tolerance,
            "verified error": self._verified_error,
            "information (nats)": f"{self.information:.3f} ± {self.information_error:.3f}",
            "entropy (nats)": f"{self.entropy:.3f}",
            "alpha": one_if_equal(self.alpha),
            **{name: one_if_equal(values) for name, values in betas.items()},
            "bound": self.bound,
        }

    def outgoing_mean(self, incoming: ArrayLike) -> Floats:
        """f(x) / 2α, (..., outgoing). Given x, w is normal about it with variance 1 / 2α."""
        x = checks.last_axis(incoming, "incoming", len(self.beta))
        probes, weights = self.responses.probes, self.response_multipliers / (2 * self.alpha)
        return len(probes) * Layer(probes, weights, self.activation)(x)

    def log_prob(self, incoming: ArrayLike, outgoing: ArrayLike | None = None) -> Floats:
        """The normalised log density at x (..., incoming) and w (..., outgoing).

        Without `outgoing` it is that of x alone. It is -inf beyond `bound`.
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

    def sample(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> Layer:
        """A layer of independent neurons, each the end of a Markov chain of its own.

        Args:
            pinned: Move all weights a little, so that the layer itself meets the tolerance and has
                the variances. ``settings["move"]`` is how far, in standard deviations.
        """
        return sampling.sample(self, neurons, seed, pinned)

    def sample_outgoing(self, incoming: ArrayLike, seed: Seed = 0) -> Floats:
        """Exact draws of w (..., outgoing) given x (..., incoming)."""
        return sampling.outgoing_about(
            self, self.outgoing_mean(incoming), generator(seed, "outgoing")
        )

    def model(self) -> Callable[[], dict[str, Any]]:
        """A NumPyro model of one neuron, with the outgoing weights integrated out.

        It has the site ``"incoming"`` and a potential, and records ``"outgoing_mean"``.
        """
        from .model import LayerModel

        return LayerModel(self)

    # For a task: the paper's quantities.

    def as_network(self, layer: Layer) -> Network:
        """A sample as the task's kind of network; linearised, if that lacks the activation."""
        w, (I, H) = layer.outgoing[:, 0], np.hsplit(layer.incoming, [task_of(self).inputs])
        if self.activation in GAIN_ACTIVATIONS:
            return Network(w, I, None, H, self.activation, layer.settings)
        return Network(w, I, activation_named(self.activation).gain(H), settings=layer.settings)

    def sample_network(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> Network:
        """`sample`, as the task's kind of network."""
        return self.as_network(self.sample(neurons, seed, pinned=pinned))

    def task_weights(self, incoming: Floats, outgoing: Floats) -> dict[str, Floats]:
        """w, I, H and the gains D of neurons with any leading axes; nothing for `Responses`."""
        if self.task is None:
            return {}
        I, H = np.split(incoming, [self.task.inputs], axis=-1)
        D = activation_named(self.activation).gain(H)
        return {"w": outgoing[..., 0], "I": I, "H": H, "D": D}

    @cached_property
    def _many_neurons(self) -> Network:
        return self.as_network(sampling.kept_neurons(self))

    @property
    def coupling(self) -> Floats:
        """E[w φ'(H_c) I_a], (contexts, inputs): the linear task that the neurons would do."""
        return self._many_neurons.coupling

    def population_moments(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> PopulationMoments:
        """The covariances behind `populations`."""
        moments = self._many_neurons.population_moments(by, split=split, inputs=inputs)
        return replace(moments, neurons=None)

    def populations(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> "pd.DataFrame":
        """As `MaxEnt.populations`, but estimated from the chains that verified the result."""
        return self.population_moments(by, split=split, inputs=inputs).table()

    @property
    def draw_checks(self) -> Checks:
        from . import checks

        return checks

    def to_datatree(self) -> "xr.DataTree":
        return storage.to_tree(self)

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        return cls(**storage.fields_of(tree))

    __eq__ = same_contents

    def __setstate__(self, state: dict[str, Any]) -> None:
        assign(self, **state)
        self.__post_init__()

    def _summary(self) -> Summary:
        return summary_of(self)

    def __repr__(self) -> str:
        head = (
            f"NonlinearMaxEnt({self.goal.source!r}, activation={self.activation!r}, "
            f"tolerance={self.tolerance:.3g}, "
            f"information={self.information:.3f} ± {self.information_error:.3f})"
        )
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])
