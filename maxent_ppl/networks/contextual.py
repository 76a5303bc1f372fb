"""What the paper's networks share, feed-forward or recurrent: a cue for each context."""

from collections.abc import Mapping
from typing import Any, ClassVar

from maxent_ppl.support.checks import Floats

from .base import ArrayNetwork, Names
from .layer import Layer


class ContextNetwork(ArrayNetwork):
    """A network that is linear in weak stimuli in each context, which `compare` relies on.

    Attributes:
        takes_steps: Whether it is recurrent, and so performs a `DecisionTask` and not a `Task`.
    """

    takes_steps: ClassVar[bool]
    input_weights: Floats
    context_weights: Floats | None
    activation: str | None

    @property
    def neurons(self) -> int:
        return len(self.input_weights)

    @property
    def inputs(self) -> int:
        return self.input_weights.shape[1]

    @property
    def contexts(self) -> int:
        raise NotImplementedError

    def linearize(self) -> Any:
        """The gain-modulated `Network` that it acts as on weak stimuli."""
        raise NotImplementedError

    def linear_weights(self) -> tuple[Floats, Floats]:
        """w and I of `linearize`, which unlike its gains need no fixed point."""
        raise NotImplementedError

    def with_linear_weights(
        self,
        w: Floats,
        I: Floats,
        H: Floats | None,
        gains: Floats | None,
        settings: Mapping[str, Any],
    ) -> "ContextNetwork":
        """A network of this kind with these `linear_weights`, and context weights or gains."""
        raise NotImplementedError

    def as_layer(self) -> Layer:
        raise NotImplementedError

    def weight_names(self) -> Names:
        return self.as_layer().names

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(neurons={self.neurons}, contexts={self.contexts}, "
            f"inputs={self.inputs}, activation={self.activation!r})"
        )
