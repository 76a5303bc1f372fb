"""What `Layer`, `Network`, `RankOneRNN` and `RNN` have in common."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings
from maxent_ppl.support.seeds import Seed
from maxent_ppl.tasks.trials import Trials

if TYPE_CHECKING:
    from .layer import Layer

Names = tuple[tuple[str, ...], tuple[str, ...]]


@runtime_checkable
class AnyNetwork(Protocol):
    """A network that runs on trials, shows itself as a layer, and can be given new neurons.

    Two networks whose layers answer each other's probes alike do the same task.
    """

    @property
    def neurons(self) -> int: ...

    @property
    def rank(self) -> int:
        """Of the recurrent matrix: 0 if there is none, and `neurons` if it is full."""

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

    def as_layer(self) -> "Layer":
        """Each neuron's incoming and outgoing weights, less those that are 0 in every neuron."""

    def weight_names(self) -> Names:
        """Labels for the incoming and the outgoing weights of `as_layer`."""

    def probes(self, trials: Trials, seed: Seed = 0) -> Floats:
        """What that layer meets on these trials, (trials, steps, incoming).

        The first `rank` columns are the latent state κ. A feed-forward network has one step.
        """

    def with_neurons(
        self, layer: "Layer", settings: Mapping[str, Any] | None = None
    ) -> "AnyNetwork":
        """The same kind of network, made of the neurons of a layer like `as_layer`'s."""


def require_network(network: Any) -> AnyNetwork:
    if not isinstance(network, AnyNetwork):
        raise InputError(
            "network must be a Network or a RankOneRNN, an RNN or a Layer, not "
            f"{type(network).__name__}. Get one from read_network, train or MaxEnt.sample."
        )
    return network


def numbered(stem: str, count: int) -> tuple[str, ...]:
    """Labels counted from 1.

    >>> numbered("m", 2)
    ('m1', 'm2')
    """
    return tuple(f"{stem}{number + 1}" for number in range(count))


def readout_names(count: int) -> tuple[str, ...]:
    return ("readout",) if count == 1 else numbered("readout", count)
