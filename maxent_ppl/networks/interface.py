"""What every kind of network offers, and what those of plain neurons offer besides."""

from collections.abc import Mapping
from typing import Any, Protocol, Self, TypeGuard, cast, runtime_checkable

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings
from maxent_ppl.support.seeds import Seed
from maxent_ppl.tasks.trials import Trials

from .base import Function, Names, Role
from .layer import Layer


@runtime_checkable
class AnyNetwork(Protocol):
    """A network that runs on trials, and is a differentiable function of its weights."""

    @property
    def weights(self) -> Any:
        """All that training could have changed: a dict of NumPy arrays, or a pytree of them."""

    def with_weights(self, weights: Any) -> Self:
        """The same kind of network, with other weights of the same names and shapes."""

    @property
    def function(self) -> Function:
        """``function(weights, inputs, key)`` gives the outputs of `run`, in JAX.

        It is pure, can be pickled, and computes in the precision of its arguments. It draws the
        network's own noise from `key`, so with noise it agrees with `run` only in distribution.
        """

    @property
    def activity(self) -> Function | None:
        """Like `function`, for the last hidden layer's rates, (trials, [steps,] neurons)."""

    def functions_for(self, trials: Trials) -> tuple[Function, Function | None]:
        """`function` and `activity`, with whatever dynamics the network takes from its trials."""

    def roles(self) -> dict[str, Role]:
        """The role of each array, by its name in `named_leaves`. Unknown ones are left out."""

    def as_given(self) -> Any:
        """What the user would call this network: itself, or the model that it stands for."""

    def as_general(self, trials: Trials) -> "PlainNetwork | None":
        """The `RNN` or `Layer` that equals it on these trials, and takes every option; or None."""

    @property
    def settings(self) -> Settings: ...

    def default_trials(self, task: Any = None, seed: Seed = 0, count: int = 400) -> Trials:
        """`Trials` as they are, or `count` trials of a task that this kind of network performs."""

    def run(self, trials: Trials, seed: Seed = 0) -> Floats:
        """The outputs, (trials, steps, outputs), or (trials, outputs) if it is feed-forward.

        They are not finite where the activity overflowed.
        """

    def score(self, trials: Trials, seed: Seed = 0) -> float:
        """The accuracy or the relative squared error, as ``trials.measure`` says."""


@runtime_checkable
class PlainNetwork(AnyNetwork, Protocol):
    """A network that shows itself as one layer of plain neurons, and can be given new ones.

    Two networks whose layers answer each other's probes alike do the same task.
    """

    @property
    def neurons(self) -> int: ...

    @property
    def rank(self) -> int:
        """Of the recurrent matrix: 0 if there is none, and `neurons` if it is full."""

    def as_layer(self) -> Layer:
        """Each neuron's incoming and outgoing weights, less those that are 0 in every neuron."""

    def weight_names(self) -> Names:
        """Labels for the incoming and the outgoing weights of `as_layer`."""

    def probes(self, trials: Trials, seed: Seed = 0) -> Floats:
        """What that layer meets on these trials, (trials, steps, incoming).

        The first `rank` columns are the latent state κ. A feed-forward network has one step.
        """

    def with_neurons(
        self, layer: Layer, settings: Mapping[str, Any] | None = None
    ) -> "PlainNetwork":
        """The same kind of network, made of the neurons of a layer like `as_layer`'s."""


def require_network(network: Any) -> AnyNetwork:
    if not isinstance(network, AnyNetwork):
        raise InputError(
            "network must be a Network or a RankOneRNN, an RNN, a Layer or another kind, not "
            f"{type(network).__name__}. Get one from read_network, train or MaxEnt.sample."
        )
    return network


def is_plain(network: Any) -> TypeGuard[PlainNetwork]:
    """Whether it is a `PlainNetwork` that names no `obstacle` to being seen as one."""
    return isinstance(network, PlainNetwork) and not getattr(network, "obstacle", None)


def require_plain(network: Any) -> PlainNetwork:
    if is_plain(require_network(network)):
        return cast(PlainNetwork, network)
    reason = getattr(network, "obstacle", None) or "it is not an RNN, a Layer or a Network"
    raise InputError(
        f"This {type(network).__name__} is not one layer of plain, interchangeable neurons: "
        f"{reason}. Use sample_ensemble, which takes any network."
    )
