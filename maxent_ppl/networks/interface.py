"""The interface of every network, and the larger one of networks made of plain neurons.

A neuron is plain if its rate is one activation function of a weighted sum, with no gates.
"""

from collections.abc import Mapping
from typing import Protocol, Self, TypeGuard, runtime_checkable

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings
from maxent_ppl.support.seeds import Seed
from maxent_ppl.support.types import JsonValue, PyTree, Unchecked, UserModel
from maxent_ppl.tasks.trials import Trials

from .base import AnyTask, Function, Names, Role
from .layer import Layer


@runtime_checkable
class AnyNetwork(Protocol):
    """A network that runs on trials, and is a differentiable function of its weights."""

    @property
    def weights(self) -> PyTree:
        """Every parameter that training could change: a dict of NumPy arrays, or a pytree."""

    def with_weights(self, weights: PyTree) -> Self:
        """Return a network of the same kind, with other weights of the same names and shapes."""

    @property
    def function(self) -> Function:
        """The network as a JAX function, ``function(weights, inputs, key)``.

        It is pure, can be pickled, and computes in the precision of its arguments. It gives the
        outputs of `run`. Since it draws the network's noise from `key`, a noisy network agrees with
        `run` only in distribution.
        """

    @property
    def activity(self) -> Function | None:
        """Like `function`, but gives the last hidden layer's rates, (trials, [steps,] neurons)."""

    def functions_for(self, trials: Trials) -> tuple[Function, Function | None]:
        """Return `function` and `activity` as they apply to these trials.

        Some networks take their step size and noise from the task that made the trials.
        """

    def roles(self) -> dict[str, Role]:
        """Return each array's role, by its name in `named_leaves`. Unknown roles are left out."""

    def as_given(self) -> UserModel:
        """Return the network in the user's own form: itself, or the model that it wraps."""

    def as_general(self, trials: Trials) -> "PlainNetwork | None":
        """Return the `RNN` or `Layer` that equals this network on these trials, or None.

        Those two classes are the most general, so they accept every option.
        """

    @property
    def settings(self) -> Settings: ...

    def default_trials(
        self, task: AnyTask | None = None, seed: Seed = 0, count: int = 400
    ) -> Trials:
        """Return `count` trials of `task`, or `task` itself if it is already `Trials`."""

    def run(self, trials: Trials, seed: Seed = 0) -> Float[np.ndarray, "trials *steps outputs"]:
        """Return the outputs: (trials, steps, outputs), or (trials, outputs) if feed-forward.

        They are not finite where the activity overflowed.
        """

    def score(self, trials: Trials, seed: Seed = 0) -> float:
        """Return the accuracy or the relative squared error, as ``trials.measure`` says."""


@runtime_checkable
class PlainNetwork(AnyNetwork, Protocol):
    """A network that can be viewed as one `Layer` of neurons, and rebuilt from new neurons.

    That layer's input vectors are called probes. If the layers of two networks respond alike to
    each other's probes, the networks perform the same task.
    """

    @property
    def neurons(self) -> int: ...

    @property
    def rank(self) -> int:
        """The rank of the recurrent matrix: 0 if there is none, and `neurons` if it is full."""

    def as_layer(self) -> Layer:
        """Return the neurons as a `Layer`, leaving out any weight that is 0 in every neuron."""

    def weight_names(self) -> Names:
        """Return labels for the incoming and the outgoing weights of `as_layer`."""

    def probes(self, trials: Trials, seed: Seed = 0) -> Float[np.ndarray, "trials steps incoming"]:
        """Return the inputs that `as_layer` receives on these trials, (trials, steps, incoming).

        The first `rank` columns are the latent state κ. A feed-forward network has one step.
        """

    def with_neurons(
        self, layer: Layer, settings: Mapping[str, JsonValue] | None = None
    ) -> "PlainNetwork":
        """Return a network of the same kind, made from a layer shaped like `as_layer`'s."""


def require_network(network: Unchecked) -> AnyNetwork:
    if not isinstance(network, AnyNetwork):
        raise InputError(
            "network must be a Network or a RankOneRNN, an RNN, a Layer or another kind, not "
            f"{type(network).__name__}. Get one from read_network, train or MaxEnt.sample."
        )
    return network


def is_plain(network: Unchecked) -> TypeGuard[PlainNetwork]:
    """Whether it is a `PlainNetwork` whose attribute `obstacle`, if it has one, is empty."""
    return isinstance(network, PlainNetwork) and not getattr(network, "obstacle", None)


def require_plain(network: Unchecked) -> PlainNetwork:
    if is_plain(checked := require_network(network)):
        return checked
    reason = getattr(network, "obstacle", None) or "it is not an RNN, a Layer or a Network"
    raise InputError(
        f"This {type(network).__name__} is not one layer of plain, interchangeable neurons: "
        f"{reason}. Use sample_ensemble, which takes any network."
    )
