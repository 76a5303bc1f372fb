"""The loss as a function of z, with the network's noise frozen, and the springs of `match`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.files.storage.kinds import kind_of
from maxent_ppl.inference.precision import reads_wide_arrays, unshared
from maxent_ppl.networks.base import Bound
from maxent_ppl.networks.interface import AnyNetwork, Function
from maxent_ppl.networks.leaves import named_leaves, with_leaves
from maxent_ppl.support import seeds
from maxent_ppl.tasks.losses import LossTerms, trial_losses
from maxent_ppl.tasks.trials import Trials

from .groups import Groups
from .spheres import Spheres

Statistics = Mapping[str, Callable[[Any], Any]]

# Trials in a batch. A low-rank step does little arithmetic, so its activity must stay in cache.
_BATCH, _LOW_RANK_BATCH, _FEED_FORWARD_BATCH = 128, 32, 512


class Matched(dict[str, Callable[[Any], Any]]):
    """The functions of `match`, which reach workers even if a notebook defined them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cloudpickle.dumps(dict(self)),)


def _unpickled(functions: bytes) -> Matched:
    return Matched(cloudpickle.loads(functions))


@dataclass(frozen=True)
class Code:
    """What is compiled. Equal ones share a compilation, also after pickling.

    Users' code gets a new `identity` in every run, since data that it closes over may have changed.
    It is `wide` if it cannot leave float64.
    """

    function: Function = field(compare=False)
    match: Statistics = field(compare=False)
    identity: Any
    wide: bool = False

    def outputs(self, weights: Any, inputs: Any, key: Any) -> Any:
        """Call it, and take any gradient, under ``jax.enable_x64(wide)``."""
        if self.wide:
            weights, inputs = jax.tree.map(lambda x: x.astype(jnp.float64), (weights, inputs))
        return self.function(weights, inputs, key).astype(jnp.float32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Potential:
    """A pytree, so that its arrays are arguments of compiled code and not constants in it.

    Attributes:
        own: The network's weights, in the structure that its function takes.
        inputs, terms: The trials, (batches, trials, ...).
        keys: The data of each batch's key. The noise thus belongs to the trials, whatever the seed.
        widths: Those of the springs, (matched,).
    """

    code: Code = field(metadata={"static": True})
    spheres: Spheres
    own: Any
    inputs: Any
    terms: LossTerms
    keys: Any
    widths: Any

    @classmethod
    def of(
        cls, network: AnyNetwork, trials: Trials, groups: Groups, match: Statistics
    ) -> "Potential":
        function = network.functions_for(trials)[0]
        # A kind that can be saved is all data, and its function equals that of its likes.
        ours = kind_of(network) and isinstance(function, Bound) and not match
        leaves = jax.tree.leaves(network.weights)
        wide = not kind_of(network) and max(leaves, key=np.size).dtype == np.float64
        example = unshared((network.weights, trials.inputs[:4]))
        wide = wide and reads_wide_arrays(function, *example, jax.random.key(0))
        size = batch_size(network, trials)
        batches = -(-len(trials) // size)
        size = -(-len(trials) // batches)

        def batched(array: Any, padding: Any) -> Any:
            extra = [(0, batches * size - len(array))] + [(0, 0)] * (array.ndim - 1)
            return single(np.pad(array, extra, padding)).reshape(batches, size, *array.shape[1:])

        return cls(
            Code(function, Matched(match), function if ours else uuid4().hex, wide),
            Spheres.of(groups),
            jax.tree.map(single, network.weights),
            batched(trials.inputs, "edge"),
            jax.tree.map(lambda array: batched(array, "constant"), trials.loss_terms()),
            seeds.generator(0, "frozen noise").integers(2**32, size=(batches, 2), dtype=np.uint32),
            np.ones(len(match), np.float32),
        )

    def weights(self, z: jax.Array) -> Any:
        return with_leaves(self.own, self.spheres.arrays(z, named_leaves(self.own)))

    def _batch_loss(self, weights: Any, batch: tuple[Any, LossTerms, Any]) -> jax.Array:
        inputs, terms, key = batch
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        return trial_losses(self.code.outputs(weights, inputs, key), terms, jnp).sum()

    def loss(self, z: jax.Array) -> jax.Array:
        weights, batches = self.weights(z), (self.inputs, self.terms, self.keys)
        with jax.enable_x64(self.code.wide):
            return jax.lax.map(lambda batch: self._batch_loss(weights, batch), batches).sum()

    def loss_and_gradient(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One batch at a time, so that memory does not grow with the number of trials."""
        own = named_leaves(self.own)

        def floating(z: jax.Array) -> dict[str, jax.Array]:
            arrays = self.spheres.arrays(z, own)
            return {n: a for n, a in arrays.items() if jnp.issubdtype(a.dtype, jnp.floating)}

        def add(totals: Any, batch: Any) -> tuple[Any, None]:
            new = jax.value_and_grad(
                lambda arrays: self._batch_loss(with_leaves(self.own, own | arrays), batch)
            )(arrays)
            return jax.tree.map(jnp.add, totals, new), None

        arrays, pull_back = jax.vjp(floating, z)
        zeros = jnp.float32(0), jax.tree.map(jnp.zeros_like, arrays)
        with jax.enable_x64(self.code.wide):
            (loss, gradient), _ = jax.lax.scan(add, zeros, (self.inputs, self.terms, self.keys))
        return loss, pull_back(gradient)[0]

    def matched(self, z: jax.Array) -> jax.Array:
        """The statistics of `match`, (matched,)."""
        values = [jnp.reshape(f(self.weights(z)), ()) for f in self.code.match.values()]
        return jnp.array(values, jnp.float32)

    def springs(self, z: jax.Array, centres: Any) -> jax.Array:
        return jnp.sum(((self.matched(z) - centres) / self.widths) ** 2) / 2


def single(array: Any) -> Any:
    """A copy in single precision, in which the chains run."""
    array = np.asarray(array)
    narrow = {"f": np.float32, "V": np.float32, "i": np.int32}.get(array.dtype.kind)
    return array.astype(narrow or array.dtype)


def batch_size(network: AnyNetwork, trials: Trials) -> int:
    if trials.inputs.ndim == 2:
        return _FEED_FORWARD_BATCH
    low_rank = any(role.kind == "left" for role in network.roles().values())
    return _LOW_RANK_BATCH if low_rank else _BATCH
