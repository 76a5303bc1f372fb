"""The maximum-entropy distribution of one neuron of a non-linear layer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Indices, PopulationMoments
from maxent_ppl.support.activations import GAIN_ACTIVATIONS, activation_named
from maxent_ppl.support.checks import Floats, read_only
from maxent_ppl.support.formatting import one_if_equal
from maxent_ppl.support.seeds import Seed, generator

from ..interface import BaseMaxEnt, Checks, task_of
from . import sampling, storage
from .parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearMaxEnt(Parameters, BaseMaxEnt):
    """p(x, w) ∝ exp(-Σ β x² - Σ α w² + Σ_r w_r f_r(x)), with f_r(x) = Σ_p λ_pr φ(x·z_p).

    `solve_nonlinear` returns it. For a task, x is the input weights I, then the context weights H.

    Attributes:
        incoming_variance: E[x_b²], (incoming,).
        outgoing_variance: E[w_r²], (outgoing,).
        tolerance: The relative squared error of E[w φ(x·z)] that was allowed.
        entropy: In nats.
        information_error: The standard deviation of `entropy` and `information` between seeds.
        settings: How the distribution was made.
    """

    _storage = storage
    exact = False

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
            coupling, error = self.coupling, self.coupling_error
            if self.task.symmetry is None:
                goal |= {"coupling": coupling, "coupling error": error}
            else:
                goal["coupling"] = (
                    f"{coupling.diagonal().mean():.2f} ± {error.diagonal().mean():.2f}"
                )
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

    def sample(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> Layer:
        """A layer of independent neurons, each the end of a Markov chain of its own.

        Args:
            pinned: Move all weights a little, so that the layer itself meets the tolerance and has
                the variances. ``settings["move"]`` is how far, in standard deviations.
        """
        return sampling.sample(self, neurons, seed, pinned)

    def sample_outgoing(self, incoming: ArrayLike, seed: Seed = 0) -> Floats:
        """Exact draws of w (..., outgoing) given x (..., incoming)."""
        mean = self.outgoing_mean(incoming)
        return sampling.outgoing_about(self, mean, generator(seed, "outgoing"))

    def model(self) -> Callable[[], dict[str, Any]]:
        """A NumPyro model of one neuron, with the outgoing weights integrated out.

        It has the site ``"incoming"`` and a potential, and records ``"outgoing_mean"``. A finite
        `bound` is the site's support. `Predictive` ignores the potential.
        """
        from .model import LayerModel

        return LayerModel(self)

    @property
    def draw_checks(self) -> Checks:
        from . import checks

        return checks

    def __repr__(self) -> str:
        head = (
            f"NonlinearMaxEnt({self.goal.source!r}, activation={self.activation!r}, "
            f"tolerance={self.tolerance:.3g}, "
            f"information={self.information:.3f} ± {self.information_error:.3f})"
        )
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])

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

    @cached_property
    def _many_neurons(self) -> Network:
        return self.as_network(sampling.kept_neurons(self))

    @property
    def coupling(self) -> Floats:
        """E[w φ'(H_c) I_a], (contexts, inputs): the linear task that the neurons would do."""
        return self._many_neurons.coupling

    @cached_property
    def coupling_error(self) -> Floats:
        """The standard deviation of `coupling` between seeds, (contexts, inputs)."""
        networks = map(self.as_network, sampling.rerun_neurons(self))
        return read_only(np.std([one.coupling for one in networks], axis=0, ddof=1))

    def population_errors(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> "pd.DataFrame":
        """The standard deviation between seeds of each number in `populations`."""
        import pandas as pd

        networks = map(self.as_network, sampling.rerun_neurons(self))
        tables = pd.concat(one.populations(by, split=split, inputs=inputs) for one in networks)
        return tables.drop(columns=["neurons", "note"], errors="ignore").groupby(level=0).std()

    def population_moments(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> PopulationMoments:
        """The covariances behind `populations`."""
        moments = self._many_neurons.population_moments(by, split=split, inputs=inputs)
        return replace(moments, neurons=None)
