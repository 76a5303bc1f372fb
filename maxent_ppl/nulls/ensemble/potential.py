"""The loss as a function of z, with the network's noise frozen, and the springs of `match`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Self
from uuid import uuid4

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.objective import Arrays, Batch, Objective, floating
from maxent_ppl.support.types import AnyArray, FrameworkArray, PyTree
from maxent_ppl.tasks.trials import Trials

from .groups import Groups
from .spheres import Spheres

Statistics = Mapping[str, Callable[[PyTree], FrameworkArray]]


class Matched(dict[str, Callable[[PyTree], FrameworkArray]]):
    """The functions of `match`, which reach workers even if a notebook defined them."""

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (cloudpickle.dumps(dict(self)),)


def _unpickled(functions: bytes) -> Matched:
    return Matched(cloudpickle.loads(functions))


@dataclass(frozen=True)
class MatchCode:
    """The matched statistics, as a static argument of compiled functions.

    Their `identity` is new in every run, since data that a user's function closes over may have
    changed. Without any statistic it is empty, so that runs share their compiled code.
    """

    functions: Statistics = field(compare=False)
    identity: str

    @classmethod
    def of(cls, match: Statistics) -> Self:
        return cls(Matched(match), uuid4().hex if match else "")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Potential:
    """The loss and the matched statistics as functions of the position z. It is a pytree.

    Attributes:
        widths: The standard deviation that each spring allows its statistic.
    """

    objective: Objective
    spheres: Spheres
    match: MatchCode = field(metadata={"static": True})
    widths: Float[np.ndarray, " matched"]

    @classmethod
    def of(cls, network: AnyNetwork, trials: Trials, groups: Groups, match: Statistics) -> Self:
        widths = np.ones(len(match), np.float32)
        return cls(Objective.of(network, trials), Spheres.of(groups), MatchCode.of(match), widths)

    def _arrays(self, z: jax.Array) -> Arrays:
        return floating(self.spheres.arrays(z, named_leaves(self.objective.own)))

    def weights(self, z: jax.Array) -> PyTree:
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
        """Like `loss_and_gradient`, on a minibatch in place of the potential's own trials."""
        arrays, pull_back = jax.vjp(self._arrays, z)
        loss, gradient = self.objective.batch_loss_and_gradient(arrays, batch)
        return loss, pull_back(gradient)[0]

    def matched(self, z: jax.Array) -> jax.Array:
        """The statistics of `match`, (matched,)."""
        values = [jnp.reshape(f(self.weights(z)), ()) for f in self.match.functions.values()]
        return jnp.array(values, jnp.float32)

    def springs(self, z: jax.Array, centres: Float[AnyArray, " matched"]) -> jax.Array:
        """The energy of the harmonic restraints that hold the matched statistics."""
        return self.springs_and_matched(z, centres)[0]

    def springs_and_matched(
        self, z: jax.Array, centres: Float[AnyArray, " matched"]
    ) -> tuple[jax.Array, jax.Array]:
        """Both at once, since a statistic of the activity has to run the network."""
        matched = self.matched(z)
        return jnp.sum(((matched - centres) / self.widths) ** 2) / 2, matched


loss_and_gradient = jax.jit(Potential.loss_and_gradient)
