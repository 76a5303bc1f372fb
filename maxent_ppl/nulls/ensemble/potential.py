"""The loss as a function of z, with the network's noise frozen, and the springs of `match`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self
from uuid import uuid4

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.objective import Arrays, Batch, Objective, floating
from maxent_ppl.tasks.trials import Trials

from .groups import Groups
from .spheres import Spheres

Statistics = Mapping[str, Callable[[Any], Any]]


class Matched(dict[str, Callable[[Any], Any]]):
    """The functions of `match`, which reach workers even if a notebook defined them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cloudpickle.dumps(dict(self)),)


def _unpickled(functions: bytes) -> Matched:
    return Matched(cloudpickle.loads(functions))


@dataclass(frozen=True)
class MatchCode:
    """Like the network's `Code`, it has a new identity in every run, unless it is empty."""

    functions: Statistics = field(compare=False)
    identity: str

    @classmethod
    def of(cls, match: Statistics) -> Self:
        return cls(Matched(match), uuid4().hex if match else "")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Potential:
    """A pytree.

    Attributes:
        widths: Those of the springs, (matched,).
    """

    objective: Objective
    spheres: Spheres
    match: MatchCode = field(metadata={"static": True})
    widths: Any

    @classmethod
    def of(cls, network: AnyNetwork, trials: Trials, groups: Groups, match: Statistics) -> Self:
        widths = np.ones(len(match), np.float32)
        return cls(Objective.of(network, trials), Spheres.of(groups), MatchCode.of(match), widths)

    def _arrays(self, z: jax.Array) -> Arrays:
        return floating(self.spheres.arrays(z, named_leaves(self.objective.own)))

    def weights(self, z: jax.Array) -> Any:
        return self.objective.weights(self._arrays(z))

    def loss(self, z: jax.Array) -> jax.Array:
        return self.objective.loss(self._arrays(z))

    def loss_and_gradient(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        arrays, pull_back = jax.vjp(self._arrays, z)
        loss, gradient = self.objective.loss_and_gradient(arrays)
        return loss, pull_back(gradient)[0]

    def batch_losses(self, z: jax.Array, batch: Batch) -> jax.Array:
        """Each trial's share of the batch's loss."""
        return self.objective.batch_losses(self._arrays(z), batch)

    def batch_loss_and_gradient(self, z: jax.Array, batch: Batch) -> tuple[jax.Array, jax.Array]:
        """On other trials than the potential's own."""
        arrays, pull_back = jax.vjp(self._arrays, z)
        loss, gradient = self.objective.batch_loss_and_gradient(arrays, batch)
        return loss, pull_back(gradient)[0]

    def matched(self, z: jax.Array) -> jax.Array:
        """The statistics of `match`, (matched,)."""
        values = [jnp.reshape(f(self.weights(z)), ()) for f in self.match.functions.values()]
        return jnp.array(values, jnp.float32)

    def springs(self, z: jax.Array, centres: Any) -> jax.Array:
        return jnp.sum(((self.matched(z) - centres) / self.widths) ** 2) / 2


loss_and_gradient = jax.jit(Potential.loss_and_gradient)
