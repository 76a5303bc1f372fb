"""Any network's loss on its trials, as a function of its weights that JAX compiles once."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Literal, NamedTuple, Self
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32
from numpy.typing import NDArray

from maxent_ppl.support import seeds
from maxent_ppl.support.conversions import reads_wide_arrays, unshared
from maxent_ppl.support.precision import full_float32
from maxent_ppl.support.types import AnyArray, Floats, PyTree
from maxent_ppl.tasks.losses import LossTerms, trial_losses
from maxent_ppl.tasks.trials import Trials

from .base import Bound
from .custom import CustomNetwork
from .deferred import with_deferred_products
from .functions.noise import TrialNoise
from .interface import AnyNetwork, Function
from .leaves import named_leaves, with_leaves

# Trials in a batch. A low-rank step does little arithmetic, so its activity must stay in cache.
_BATCH, _LOW_RANK_BATCH, _FEED_FORWARD_BATCH = 128, 32, 512
# A model that is called back pays Python for each step of each batch, so its batches are as large
# as memory comfortably allows: this many trials × steps × neurons.
_HOST_ACTIVITY, _LARGEST_HOST_BATCH = 2**21, 2048
_FEW_TRIALS = 16  # in a batch; deferring the products of more gains nothing, and takes memory

Arrays = dict[str, PyTree]


class Batch(NamedTuple):
    """Some trials, and the data of the key for their noise.

    With `tags`, the noise is a `TrialNoise`, so that a trial keeps it in a smaller batch.
    """

    inputs: Float[jax.Array, "trials ..."]
    terms: LossTerms
    key_data: UInt32[jax.Array, " 2"]
    tags: UInt32[jax.Array, " trials"] | None = None


@dataclass(frozen=True)
class Code:
    """A network's function, as a static argument of `jax.jit`.

    Attributes:
        identity: Functions with the same one share a compilation, also after pickling. A user's
            function gets a new one in every run, since data that it closes over may have changed.
        wide: Whether the function has to run in float64.
    """

    function: Function = field(compare=False)
    identity: Hashable
    wide: bool = False

    @classmethod
    def of(cls, network: AnyNetwork, trials: Trials) -> Self:
        function = network.functions_for(trials)[0]
        if isinstance(function, Bound) and not isinstance(network, CustomNetwork):
            return cls(function, function)
        double = max(jax.tree.leaves(network.weights), key=np.size).dtype == np.float64
        example = *unshared((network.weights, trials.inputs[:4])), jax.random.key(0)
        return cls(function, uuid4().hex, bool(double and reads_wide_arrays(function, *example)))

    @property
    def shares_noise(self) -> bool:
        """Whether the function itself takes a `TrialNoise`. Others are then run trial by trial."""
        return isinstance(self.identity, Bound) and self.identity.args in [("rnn",), ("rank_one",)]

    def outputs(self, weights: PyTree, inputs: AnyArray, key: jax.Array | TrialNoise) -> jax.Array:
        """The function's outputs. Call this, and take its gradient, under ``enable_x64(wide)``."""
        if isinstance(noise := key, TrialNoise) and not self.shares_noise:

            def alone(trial: AnyArray, tag: jax.Array) -> jax.Array:
                return self.outputs(weights, trial[None], jax.random.fold_in(noise.key, tag))[0]

            return jax.vmap(alone)(inputs, noise.tags)
        if self.wide:
            weights, inputs = jax.tree.map(lambda x: x.astype(jnp.float64), (weights, inputs))
        with full_float32():
            return self.function(weights, inputs, key).astype(jnp.float32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """A network's loss on fixed trials, in float32.

    It is a pytree, so that its arrays are arguments of compiled code and not constants.

    Attributes:
        own: The network's weights, in the structure that its function takes.
        inputs, terms: The trials, (batches, trials, ...).
        keys: The data of each batch's key. The noise thus belongs to the trials, whatever the seed.
    """

    code: Code = field(metadata={"static": True})
    own: PyTree
    inputs: Float[jax.Array, "batches trials ..."]
    terms: LossTerms
    keys: UInt32[jax.Array, "batches 2"]

    @classmethod
    def of(
        cls, network: AnyNetwork, trials: Trials, code: Code | None = None, *, merge: bool = False
    ) -> Self:
        """The network's loss on these trials.

        Args:
            code: That of an earlier one for the same network, to share its compilations.
            merge: Run repeats of a trial once, with their summed weight. The loss is the same if
                the network has no noise.
        """
        code = code or Code.of(network, trials)  # a live model learns only then how it will run
        inputs, terms = trials.inputs, trials.loss_terms()
        if merge:
            rows, counts = distinct_trials(trials)
            inputs, terms = jax.tree.map(lambda array: array[rows], (inputs, terms))
            terms = terms._replace(weights=np.einsum("t...,t->t...", terms.weights, counts))
        batches = -(-len(inputs) // batch_size(network, trials))
        size = -(-len(inputs) // batches)

        def batched(array: np.ndarray, padding: Literal["edge", "constant"]) -> PyTree:
            extra = [(0, batches * size - len(array))] + [(0, 0)] * (array.ndim - 1)
            return single(np.pad(array, extra, padding)).reshape(batches, size, *array.shape[1:])

        frozen_noise = seeds.generator(0, "frozen noise")
        return cls(
            code,
            jax.tree.map(single, network.weights),
            batched(inputs, "edge"),
            jax.tree.map(lambda array: batched(array, "constant"), terms),
            single(frozen_noise.integers(2**32, size=(batches, 2), dtype=np.uint32)),
        )

    @property
    def trial_weights(self) -> Float[np.ndarray, " trials"]:
        """Each trial's share of what is scored. It is 0 for those that only pad a batch."""
        weights = np.asarray(self.terms.weights)
        return weights.reshape(*weights.shape[:2], -1).sum(2).ravel()

    def weights(self, arrays: Arrays) -> PyTree:
        """The network's own weights, with these arrays in place of those of the same names."""
        return with_leaves(self.own, named_leaves(self.own) | arrays)

    def batch_losses(self, arrays: Arrays, batch: Batch) -> Float[jax.Array, " trials"]:
        """Each trial's share of the loss."""
        key = jax.random.wrap_key_data(batch.key_data, impl="threefry2x32")
        noise = key if batch.tags is None else TrialNoise(key, batch.tags)
        with jax.enable_x64(self.code.wide):
            outputs = self.code.outputs(self.weights(arrays), batch.inputs, noise)
            return trial_losses(outputs, batch.terms, jnp)

    def _batch_loss(self, arrays: Arrays, batch: Batch) -> jax.Array:
        return self.batch_losses(arrays, batch).sum()

    def batch_loss_and_gradient(self, arrays: Arrays, batch: Batch) -> tuple[jax.Array, Arrays]:
        """The loss and its gradient, computed in the way that is fastest for a few trials."""
        with jax.enable_x64(self.code.wide):
            return jax.value_and_grad(with_deferred_products(self._batch_loss))(arrays, batch)

    def loss(self, arrays: Arrays) -> jax.Array:
        batches = Batch(self.inputs, self.terms, self.keys)
        with jax.enable_x64(self.code.wide):
            return jax.lax.map(lambda batch: self._batch_loss(arrays, batch), batches).sum()

    def loss_and_gradient(self, arrays: Arrays) -> tuple[jax.Array, Arrays]:
        """One batch at a time, so that memory does not grow with the number of trials."""

        def add(totals: PyTree, batch: Batch) -> tuple[PyTree, None]:
            if len(batch.inputs) <= _FEW_TRIALS:
                new = self.batch_loss_and_gradient(arrays, batch)
            else:
                new = jax.value_and_grad(self._batch_loss)(arrays, batch)
            return jax.tree.map(jnp.add, totals, new), None

        zeros = jnp.float32(0), jax.tree.map(jnp.zeros_like, arrays)
        with jax.enable_x64(self.code.wide):
            return jax.lax.scan(add, zeros, Batch(self.inputs, self.terms, self.keys))[0]


@jax.jit(static_argnums=0)
def _run(code: Code, weights: PyTree, inputs: AnyArray, key: jax.Array, start: int) -> jax.Array:
    with jax.enable_x64(code.wide):
        return code.outputs(weights, inputs, jax.random.fold_in(key, start))


def outputs_of(code: Code, weights: PyTree, inputs: AnyArray, size: int, key: jax.Array) -> Floats:
    """The outputs, computed in batches of one shape and of at most `size` trials."""
    weights, inputs = jax.tree.map(single, weights), single(inputs)
    size, parts = min(size, len(inputs)), []
    for start in range(0, len(inputs), size):
        first = min(start, len(inputs) - size)
        outputs = _run(code, weights, inputs[first : first + size], key, start)
        parts.append(np.asarray(outputs, float)[start - first :])
    return np.concatenate(parts)


def distinct_trials(trials: Trials) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first of each set of trials that are equal in every part, and the size of that set."""
    parts = jax.tree.leaves((trials.inputs, trials.loss_terms()))
    rows = zip(*parts, strict=True)
    names = [blake2b(b"".join(part.tobytes() for part in row)).hexdigest() for row in rows]
    return np.unique(names, return_index=True, return_counts=True)[1:]


def floating(arrays: Arrays) -> Arrays:
    """The arrays of floating-point numbers, which alone have a gradient."""
    return {name: a for name, a in arrays.items() if jnp.issubdtype(a.dtype, jnp.floating)}


def single(array: PyTree) -> PyTree:
    """A copy in single precision."""
    array = np.asarray(array)
    narrow = {"f": np.float32, "V": np.float32, "i": np.int32}.get(array.dtype.kind)
    return array.astype(narrow or array.dtype)


def batch_size(network: AnyNetwork, trials: Trials) -> int:
    if trials.inputs.ndim == 2:
        return _FEED_FORWARD_BATCH
    if getattr(network, "on_host", False):
        neurons = max(max(array.shape, default=1) for array in network.weights.values())
        fitting = _HOST_ACTIVITY // (trials.inputs.shape[1] * neurons)
        return int(np.clip(fitting, _BATCH, _LARGEST_HOST_BATCH))
    low_rank = any(role.kind == "left" for role in network.roles().values())
    return _LOW_RANK_BATCH if low_rank else _BATCH
