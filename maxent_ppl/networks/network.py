"""The paper's feed-forward network, with a finite number of neurons."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, seeds, shapes
from maxent_ppl.support.activations import GAIN_ACTIVATIONS, activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings, Summary, assign
from maxent_ppl.support.types import JsonValue
from maxent_ppl.tasks.task import require_matching, require_task
from maxent_ppl.tasks.trials import Trials, inputs_of

from .base import AnyTask, Function, in_jax, numbered
from .contextual import ContextNetwork
from .layer import Layer
from .populations import Grouping, Indices, PopulationMoments

if TYPE_CHECKING:
    import pandas as pd

_MAX_ACTIVATIONS = 2**22  # activations held at once
_GAIN_TOLERANCE = 1e-5  # between given gains and the slopes at the given context weights


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Network(ContextNetwork):
    """A feed-forward network with one hidden layer, whose output is a mean over its N neurons.

    With `gains`, it is the paper's gain-modulated linear network: in context c, it maps the stimuli
    u to ``mean(w D_c (I·u))``. With `context_weights` and an `activation` φ, it is the non-linear
    network ``mean(w φ(I·u + H_c))``, and its gains are the slopes ``φ'(H)``.

    Attributes:
        output_weights: w, (neurons,).
        input_weights: I, (neurons, inputs).
        gains: D, each neuron's gain in each context, in [0, 1], (neurons, contexts).
        context_weights: H, each neuron's input from each context's cue, (neurons, contexts), or
            None for a linear network.
        activation: ``"relu"``, ``"erf"``, ``"tanh"`` or None.
        settings: How the network was made.

    >>> network = Network([2.0, 2.0], [[1.0, 0.0], [0.0, 1.0]], gains=[[1, 0], [0, 1]])
    >>> float(network([0.3, -0.7], context=1))
    -0.7
    """

    output_weights: Float[np.ndarray, " neurons"]
    input_weights: Float[np.ndarray, "neurons inputs"]
    gains: Float[np.ndarray, "neurons contexts"]
    context_weights: Float[np.ndarray, "neurons contexts"] | None
    activation: str | None
    settings: Settings

    takes_steps = False
    _axes: ClassVar = {
        "output_weights": ("neuron",),
        "input_weights": ("neuron", "input"),
        "gains": ("neuron", "context"),
        "context_weights": ("neuron", "context"),
    }

    def __init__(
        self,
        output_weights: ArrayLike,
        input_weights: ArrayLike,
        gains: ArrayLike | None = None,
        context_weights: ArrayLike | None = None,
        activation: str | None = None,
        settings: Mapping[str, JsonValue] | None = None,
    ) -> None:
        w = shapes.vector(output_weights, "output_weights", neurons=None)
        I = checks.array(input_weights, "input_weights", neurons=len(w), inputs=None)
        D, H = _gains_and_context_weights(len(w), gains, context_weights, activation)
        assign(self, output_weights=w, input_weights=I, gains=D, context_weights=H)
        assign(self, activation=activation, settings=Settings(settings))

    @classmethod
    def _adopting(cls, w: Floats, I: Floats, D: Floats, settings: Mapping[str, JsonValue]) -> Self:
        """Use freshly drawn arrays without copying them, which would double the peak memory."""
        network = cls.__new__(cls)
        w, I, D = map(checks.read_only, (w, I, D))
        assign(network, output_weights=w, input_weights=I, gains=D, context_weights=None)
        assign(network, activation=None, settings=Settings(settings))
        return network

    @property
    def contexts(self) -> int:
        return self.gains.shape[1]

    @property
    def output_variance(self) -> float:
        """The mean square of the output weights. As in the constraint, no mean is subtracted."""
        return float(np.mean(self.output_weights**2))

    @property
    def input_variance(self) -> Float[np.ndarray, " inputs"]:
        """The mean square of the weights from each input, (inputs,)."""
        return np.einsum("ia,ia->a", self.input_weights, self.input_weights) / self.neurons

    @property
    def coupling(self) -> Float[np.ndarray, "contexts inputs"]:
        """The linear map that the network computes in each context, (contexts, inputs).

        Entry (c, a) is ``mean(w D_c I_a)``, the effect of input a on the output in context c.
        """
        return (self.gains.T * self.output_weights) @ self.input_weights / self.neurons

    def __call__(self, stimuli: ArrayLike, context: ArrayLike) -> Floats:
        """Return the output for `stimuli` (..., inputs). `context` is one index, or one each."""
        u, c = self._trials(stimuli, context)
        shape = c.shape
        u, c = u.reshape(-1, self.inputs), c.ravel()
        output = np.empty(len(u))
        block_size = max(_MAX_ACTIVATIONS // self.neurons, 1)
        for start in range(0, len(u), block_size):
            trials = slice(start, start + block_size)
            drive = self.input_weights @ u[trials].T
            if self.context_weights is None:
                activity = self.gains[:, c[trials]] * drive
            else:
                phi = activation_named(self.activation).function
                activity = phi(drive + self.context_weights[:, c[trials]])
            output[trials] = self.output_weights @ activity / self.neurons
        return output.reshape(shape)[()]

    def _trials(self, stimuli: ArrayLike, context: ArrayLike) -> tuple[Floats, np.ndarray]:
        u, c = checks.last_axis(stimuli, "stimuli", self.inputs), np.asarray(context)
        if c.dtype.kind not in "iu" or (c < 0).any() or (c >= self.contexts).any():
            raise InputError(f"context must hold whole numbers from 0 to {self.contexts - 1}.")
        try:
            shape = np.broadcast_shapes(u.shape[:-1], c.shape)
        except ValueError:
            raise InputError(
                f"context has shape {c.shape}, which does not fit stimuli of shape {u.shape}. "
                "Give one context, or one per stimulus."
            ) from None
        return np.broadcast_to(u, (*shape, self.inputs)), np.broadcast_to(c, shape)

    def linearize(self) -> "Network":
        """Return the gain-modulated linear network with the same weights and gains."""
        return Network(self.output_weights, self.input_weights, self.gains, settings=self.settings)

    def linear_weights(self) -> tuple[Floats, Floats]:
        return self.output_weights, self.input_weights

    def with_linear_weights(
        self,
        w: Float[np.ndarray, " neurons"],
        I: Float[np.ndarray, "neurons inputs"],
        H: Float[np.ndarray, "neurons contexts"] | None,
        gains: Float[np.ndarray, "neurons contexts"] | None,
        settings: Mapping[str, JsonValue],
    ) -> "Network":
        return Network(
            w, I, gains=gains, context_weights=H, activation=self.activation, settings=settings
        )

    def with_activation(self, activation: str, *, seed: seeds.Seed = 0) -> "Network":
        """Return a non-linear network, with random context weights that produce these gains."""
        rng = seeds.generator(seed, "context weights")
        draw = GAIN_ACTIVATIONS[checks.choice(activation, "activation", GAIN_ACTIVATIONS)]
        H = draw(self.gains, rng)
        w, I = self.output_weights, self.input_weights
        return Network(
            w, I, gains=self.gains, context_weights=H, activation=activation, settings=self.settings
        )

    def population_moments(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> PopulationMoments:
        """Return the covariances from which `populations` computes its statistics."""
        grouping = Grouping.checked((self.contexts, self.inputs), by, split, inputs)
        return PopulationMoments.of_neurons(
            self.output_weights, self.input_weights, self.gains, grouping
        )

    def populations(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> "pd.DataFrame":
        """Group the neurons by their gains, and tabulate each population's weight statistics.

        `MaxEnt.populations` describes the arguments.
        """
        return self.population_moments(by, split=split, inputs=inputs).table()

    # `PlainNetwork` documents the methods below. A trial's inputs are the stimuli, followed by one
    # cue per context.

    @property
    def rank(self) -> int:
        return 0

    def _rebuilt(self, weights: dict[str, Floats]) -> "Network":
        gains = self.gains if self.context_weights is None else None
        return Network(**weights, gains=gains, activation=self.activation, settings=self.settings)

    def _in_jax(self, *, hidden: bool) -> Function:
        if self.context_weights is None:
            return in_jax("network", gains=self.gains, hidden=hidden)
        return in_jax("network", activation=self.activation, hidden=hidden)

    def default_trials(
        self, task: AnyTask | None = None, seed: seeds.Seed = 0, count: int = 400
    ) -> Trials:
        """Return `count` trials of a `Task`, with stimuli that are uniform on [-1, 1].

        A trained network uses its own task by default. `Trials` are returned as they are.
        """
        if isinstance(task, Trials):
            return task
        task = require_task(getattr(self, "task", None) if task is None else task)
        require_matching(task, self.contexts, self.inputs, "The network")
        context = np.arange(checks.count(count, "count")) % self.contexts
        stimuli = seeds.generator(seed, "stimuli").uniform(-1, 1, (len(context), self.inputs))
        cues = context[:, None] == np.arange(self.contexts)
        return Trials(np.hstack([stimuli, cues]), (task.target[context] * stimuli).sum(1))

    def as_general(self, trials: Trials) -> Layer | None:
        return self.full_layer() if self.activation else None

    def run(self, trials: Trials, seed: seeds.Seed = 0) -> Float[np.ndarray, "trials 1"]:
        if self.context_weights is not None:
            return self.full_layer().run(trials)
        inputs = inputs_of(trials, self.inputs + self.contexts, recurrent=False)
        stimuli, cues = np.hsplit(inputs, [self.inputs])
        return np.sum(cues @ self.coupling * stimuli, axis=1, keepdims=True)

    def as_layer(self) -> Layer:
        return self.full_layer().as_layer()

    def probes(self, trials: Trials, seed: seeds.Seed = 0) -> Floats:
        return self.full_layer().probes(trials)

    def with_neurons(
        self, layer: Layer, settings: Mapping[str, JsonValue] | None = None
    ) -> "Network":
        new = self.full_layer().with_neurons(layer)
        I, H = np.hsplit(new.incoming, [self.inputs])
        return Network(
            new.outgoing, I, context_weights=H, activation=self.activation, settings=settings
        )

    def full_layer(self) -> Layer:
        """Return the equivalent `Layer`. Unlike `as_layer`, it keeps weights that are all 0."""
        if self.context_weights is None or self.activation is None:
            raise InputError(
                "This network is linear: it has gains, but no context weights or activation. Use "
                "compare, or make it non-linear with network.with_activation('relu')."
            )
        names = (*numbered("I", self.inputs), *numbered("H", self.contexts)), ("w",)
        incoming = np.hstack([self.input_weights, self.context_weights])
        return Layer(incoming, self.output_weights, self.activation, names=names)

    def _summary(self) -> Summary:
        facts = {name: getattr(self, name) for name in ("output_variance", "input_variance")}
        table = self.populations().round(4)
        return Summary(repr(self), [], {**facts, **self.settings}, table, "Populations")


def _gains_and_context_weights(
    neurons: int, gains: ArrayLike | None, context_weights: ArrayLike | None, activation: str | None
) -> tuple[Floats, Floats | None]:
    D = None
    if gains is not None:
        D = checks.array(gains, "gains", neurons=neurons, contexts=None)
        checks.unit_interval(D, "gains")
        if context_weights is None and activation is None:
            return D, None
    if context_weights is None or activation is None:
        raise InputError("A Network needs either gains, or context_weights with an activation.")
    H = checks.array(context_weights, "context_weights", neurons=neurons, contexts=None)
    slopes = checks.read_only(activation_named(activation, GAIN_ACTIVATIONS).gain(H))
    if D is None:
        return slopes, H
    if D.shape != H.shape or np.abs(D - slopes).max() > _GAIN_TOLERANCE:
        raise InputError(
            f"gains are not the slopes of {activation!r} at context_weights. Give only one of them."
        )
    return D, H
