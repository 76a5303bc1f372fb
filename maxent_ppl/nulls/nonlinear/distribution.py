"""The maximum-entropy distribution of one neuron of a non-linear layer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Indices, PopulationMoments
from maxent_ppl.support.activations import GAIN_ACTIVATIONS, activation_named
from maxent_ppl.support.checks import read_only
from maxent_ppl.support.formatting import one_if_equal
from maxent_ppl.support.seeds import Seed, generator
from maxent_ppl.support.types import AnyArray

from ..interface import BaseMaxEnt, Checks, task_of
from . import sampling, storage
from .parameters import NonlinearParameters

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearMaxEnt(NonlinearParameters, BaseMaxEnt):
    """The maximum-entropy distribution of one non-linear neuron. `solve_nonlinear` returns it.

    A neuron has incoming weights x and outgoing weights w. Their density is p(x, w) ∝ exp(-Σ β x² -
    Σ α w² + Σ_r w_r f_r(x)), with f_r(x) = Σ_p λ_pr φ(x·z_p). Here φ is the activation, the z_p are
    the probes (the inputs at which the layer's response is constrained), and α, β and λ are
    Lagrange multipliers.

    For a `Task`, x consists of the input weights I followed by the context weights H.

    Attributes:
        incoming_variance: E[x_b²], (incoming,).
        outgoing_variance: E[w_r²], (outgoing,).
        tolerance: The relative squared error that was allowed in the responses E[w φ(x·z)].
        entropy: The entropy of one neuron, in nats.
        information_error: The Monte Carlo error of `entropy` and of `information`, as their
            standard deviation between seeds.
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

    def describe(self) -> dict[str, object]:
        """Return the constraints, the multipliers and the accuracy, by name."""
        goal: dict[str, object] = {"task" if self.task else "responses": repr(self.goal.source)}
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
        """Draw a layer of independent neurons, each from the end of its own Markov chain.

        Args:
            pinned: Move all the weights a little, so that this finite layer itself meets the
                tolerance and has exactly the right variances. ``settings["move"]`` records the root
                mean square move, in standard deviations.
        """
        return sampling.sample(self, neurons, seed=seed, pinned=pinned)

    def sample_outgoing(
        self, incoming: ArrayLike, seed: Seed = 0
    ) -> Float[np.ndarray, "*batch outgoing"]:
        """Draw w (..., outgoing) exactly, given x (..., incoming)."""
        mean = self.outgoing_mean(incoming)
        return sampling.outgoing_about(self, mean, generator(seed, "outgoing"))

    def model(self) -> Callable[[], dict[str, AnyArray]]:
        """Return a NumPyro model of one neuron, with the outgoing weights integrated out.

        It has the sample site ``"incoming"``, a factor that holds the density, and the
        deterministic site ``"outgoing_mean"``. A finite `bound` becomes the support of
        ``"incoming"``. `Predictive` ignores factors, so it does not draw from this distribution;
        use `sample` for that.
        """
        from .model import LayerModel

        return LayerModel(self)

    @property
    def draw_checks(self) -> Checks[Self]:
        from . import checks

        return checks

    def __repr__(self) -> str:
        head = (
            f"NonlinearMaxEnt({self.goal.source!r}, activation={self.activation!r}, "
            f"tolerance={self.tolerance:.3g}, "
            f"information={self.information:.3f} ± {self.information_error:.3f})"
        )
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])

    # The rest are the paper's quantities, which need a `Task`.

    def as_network(self, layer: Layer) -> Network:
        """Convert a sampled layer to a `Network` with contexts.

        If a `Network` cannot have this activation, the result is linearised: it keeps only the
        gains.
        """
        w, (I, H) = layer.outgoing[:, 0], np.hsplit(layer.incoming, [task_of(self).inputs])
        if self.activation in GAIN_ACTIVATIONS:
            return Network(w, I, None, H, self.activation, layer.settings)
        return Network(w, I, activation_named(self.activation).gain(H), settings=layer.settings)

    def sample_network(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> Network:
        """Draw neurons as `sample` does, and return them as a `Network` with contexts."""
        return self.as_network(self.sample(neurons, seed, pinned=pinned))

    @cached_property
    def _many_neurons(self) -> Network:
        return self.as_network(sampling.kept_neurons(self))

    @property
    def coupling(self) -> Float[np.ndarray, "contexts inputs"]:
        """E[w φ'(H_c) I_a], the linear response to input a in context c, (contexts, inputs)."""
        return self._many_neurons.coupling

    @cached_property
    def coupling_error(self) -> Float[np.ndarray, "contexts inputs"]:
        """The standard deviation of `coupling` between seeds, (contexts, inputs)."""
        networks = map(self.as_network, sampling.rerun_neurons(self))
        return read_only(np.std([one.coupling for one in networks], axis=0, ddof=1))

    def population_errors(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> "pd.DataFrame":
        """Estimate the standard deviation between seeds of each number in `populations`."""
        import pandas as pd

        networks = map(self.as_network, sampling.rerun_neurons(self))
        tables = pd.concat(one.populations(by, split=split, inputs=inputs) for one in networks)
        return tables.drop(columns=["neurons", "note"], errors="ignore").groupby(level=0).std()

    def population_moments(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> PopulationMoments:
        """Return the covariances from which `populations` is computed."""
        moments = self._many_neurons.population_moments(by, split=split, inputs=inputs)
        return replace(moments, neurons=None)
