"""The base class of the paper's networks, feed-forward or recurrent: each context has a cue."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias  # noqa: TID251

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.types import JsonValue

from .base import ArrayNetwork, Names
from .layer import Layer

#: A `Network`. That class imports this module, so it cannot be named here.
LinearNetwork: TypeAlias = Any


class ContextNetwork(ArrayNetwork):
    """A network that, in each context, responds linearly to weak stimuli, as `compare` needs.

    Attributes:
        takes_steps: Whether it is recurrent. If so it performs a `DecisionTask`, and if not a
            `Task`.
    """

    takes_steps: ClassVar[bool]
    input_weights: Float[np.ndarray, "neurons inputs"]
    context_weights: Float[np.ndarray, "neurons contexts"] | None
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

    def linearize(self) -> LinearNetwork:
        """Return the gain-modulated linear `Network` that matches it on weak stimuli."""
        raise NotImplementedError

    def linear_weights(
        self,
    ) -> tuple[Float[np.ndarray, " neurons"], Float[np.ndarray, "neurons inputs"]]:
        """Return the output and input weights of `linearize`, without finding a fixed point."""
        raise NotImplementedError

    def with_linear_weights(
        self,
        w: Float[np.ndarray, " neurons"],
        I: Float[np.ndarray, "neurons inputs"],
        H: Float[np.ndarray, "neurons contexts"] | None,
        gains: Float[np.ndarray, "neurons contexts"] | None,
        settings: Mapping[str, JsonValue],
    ) -> "ContextNetwork":
        """Make a network of this kind from `linear_weights`, and context weights or gains."""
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
