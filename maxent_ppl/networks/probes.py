"""Run the user's function, and check by experiment that its outputs can be used."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError, MaxEntWarning, warn
from maxent_ppl.support.precision import full_float32
from maxent_ppl.support.types import AnyArray, PyTree

from .leaves import named_leaves

_AXIS_HINT = "A function takes and gives the trials first."
# A check runs at most this many trials, and this many steps over all of them.
_MAX_TRIALS, _MAX_TOTAL_STEPS = 2048, 2**16
_ENOUGH_TRIALS = 64  # to expose a model that mistakes the axis of trials for that of steps
_EARLY_STEPS = 4  # chaos has not yet amplified rounding errors in these steps
_POSITION_TOLERANCE = 1e-2  # relative, for the outputs of a trial that is moved within its batch
_MAX_SHARE_DIFFERING = 0.25  # of the moved trials, before there is a warning


class CheckedFunction:
    """Runs a function in the precision of its weights, and caches the results of its checks.

    Args:
        compiles: Whether to compile it with `jax.jit`.
        order: The hint for an error that suggests a wrong order of axes.
        remedy: A further hint, which is added to every error.
    """

    def __init__(
        self,
        function: Callable[..., AnyArray],
        *,
        compiles: bool = True,
        order: str = _AXIS_HINT,
        remedy: str = "",
    ) -> None:
        self.function, self.compiles, self.order, self.remedy = function, compiles, order, remedy
        self._compiled = jax.jit(function) if compiles else function
        self._causal: dict[tuple[int, ...], bool] = {}
        self._examined: set[tuple[int, ...]] = set()  # the shapes of real inputs

    def __reduce__(self) -> tuple[Callable[..., "CheckedFunction"], tuple[Callable[..., AnyArray]]]:
        build = partial(
            CheckedFunction, compiles=self.compiles, order=self.order, remedy=self.remedy
        )
        return build, (self.function,)

    def outputs(self, weights: PyTree, inputs: Floats, key: AnyArray | None = None) -> Floats:
        with self._running(weights, inputs) as (weights, inputs):
            outputs = self._compiled(weights, inputs, self._key() if key is None else key)
        if not isinstance(outputs, np.ndarray | jax.Array):
            raise InputError(f"The network gave a {type(outputs).__name__}. Return one array.")
        if not 1 <= outputs.ndim <= 3 or len(outputs) != len(inputs):
            raise InputError(
                f"On {len(inputs)} trials, the network gave outputs of shape {outputs.shape}, not "
                f"(trials, outputs) or (trials, steps, outputs). {self._hint(inputs)}"
            )
        return np.array(outputs, float)

    def ignores_padding(self, weights: PyTree, inputs: Floats) -> bool:
        """Whether the function gives an output at every step, and none depends on later steps.

        Raises:
            InputError: If one trial's outputs depend on another trial, or on chance.
        """
        steps = inputs.shape[1] if inputs.ndim == 3 else 1
        count = min(len(inputs), _MAX_TRIALS, max(_MAX_TOTAL_STEPS // steps, _ENOUGH_TRIALS))
        if (shape := (count, *inputs.shape[1:])) not in self._examined:
            self._causal[shape[1:]] = self._examine(weights, _evenly_spaced(inputs, count))
            self._examined.add(shape)
        return self._causal[shape[1:]]

    def examine_shape(self, weights: PyTree, shape: tuple[int, ...]) -> None:
        """Run the same checks on random inputs, unless trials of this length have passed them."""
        if shape[1:] not in self._causal:
            example = np.random.default_rng(0).random((5, *shape[1:]))
            self._causal[shape[1:]] = self._examine(weights, example)

    def differentiable_outputs(self, weights: PyTree, inputs: Floats) -> Floats:
        """Return the outputs on a few trials, after checking that they have a nonzero gradient."""
        inputs = few(inputs)
        outputs = self.outputs(weights, inputs)
        mixture = np.random.default_rng(0).normal(size=outputs.shape).astype(np.float32)

        def summary(weights: PyTree, inputs: AnyArray) -> jax.Array:
            return jnp.sum(mixture * self.function(weights, inputs, self._key()))

        with self._running(weights, inputs, "has no gradient") as arguments:
            gradient = jax.jit(jax.grad(summary))(*arguments)
        if not any(np.any(leaf) for leaf in jax.tree.leaves(gradient)):
            raise InputError(
                "The network has no gradient: that of its outputs is 0 for every weight. Remove "
                "any argmax, rounding, detach or stop_gradient on the way to them."
            )
        return outputs

    def _examine(self, weights: PyTree, inputs: Floats) -> bool:
        steps = inputs.shape[1] if inputs.ndim == 3 else 1
        # A model that mistakes trials for steps shows it only if there are enough of them, since a
        # spiking neuron, for example, is silent at first.
        if len(inputs) < (enough := min(max(steps + 1, 3), _ENOUGH_TRIALS)):
            repeated = inputs[np.arange(enough) % len(inputs)]
            self._require_separate_trials(weights, repeated)
            inputs = inputs if len(inputs) > 2 else repeated
        outputs = self._require_separate_trials(weights, inputs)
        self._check_batch_position(weights, inputs, outputs)
        if inputs.ndim == 2 or outputs.shape[:2] != inputs.shape[:2]:
            return False
        later = self.outputs(weights, _changed(inputs, np.s_[:, steps // 2 :]))
        return not differ(outputs[:, : steps // 2], later[:, : steps // 2])

    def _require_separate_trials(self, weights: PyTree, inputs: Floats) -> Floats:
        """Return the outputs, which must depend only on the key and each trial's own inputs."""
        outputs = self.outputs(weights, inputs)
        if not differ(outputs[::2], self.outputs(weights, _changed(inputs, np.s_[1::2]))[::2]):
            return outputs
        if differ(outputs, self.outputs(weights, inputs)):
            raise InputError(
                "The network's outputs change from call to call, so they cannot be repeated. Draw "
                "its noise from the key, or in PyTorch from torch.randn and its like, and reset "
                "any state that it keeps."
            )
        raise InputError(
            "One trial's inputs change the outputs of other trials, so the network takes "
            f"another axis for the trials, or normalises over them. {self._hint(inputs)}"
        )

    def _check_batch_position(self, weights: PyTree, inputs: Floats, outputs: Floats) -> None:
        """Warn if a noiseless network's outputs on a trial depend on its position in the batch."""
        moved = np.roll(self.outputs(weights, np.roll(inputs, 1, 0)), -1, 0)
        # Rounding may differ by place, and chaos would amplify it in later steps.
        early = np.s_[:, :_EARLY_STEPS] if outputs.ndim == 3 else np.s_[:]
        pairs = zip(outputs[early], moved[early], strict=True)
        differing = np.mean(
            [differ(*pair, tolerance=_POSITION_TOLERANCE) for pair in islice(pairs, _ENOUGH_TRIALS)]
        )
        if differing > _MAX_SHARE_DIFFERING and not differ(
            outputs, self.outputs(weights, inputs, self._key(1))
        ):
            warn(
                "A trial's outputs depend on its place in the batch, and not on the seed. The "
                "network keeps state from an earlier batch, draws noise from a fixed seed, or "
                f"takes another axis for the trials. {self._hint(inputs)}"
            )

    def _key(self, seed: int = 0) -> AnyArray:
        words = np.array([0, seed], np.uint32)
        if not self.compiles:
            return words
        return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")

    def _hint(self, inputs: Floats) -> str:
        order = self.order if inputs.ndim == 3 else "Give it one row for each trial."
        return f"{order} {self.remedy}".rstrip()

    @contextmanager
    def _running(
        self, weights: PyTree, inputs: Floats, fault: str = "fails"
    ) -> Iterator[tuple[PyTree, Floats]]:
        dtype = max(named_leaves(weights).values(), key=np.size).dtype
        try:
            with jax.enable_x64(bool(dtype == np.float64)), full_float32():
                yield unshared(weights), inputs.astype(dtype)
        except (InputError, MemoryError, MaxEntWarning):
            raise
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"JAX cannot trace the network: {str(error).splitlines()[0]}\nWrite it with "
                "jax.numpy in place of NumPy, and jax.numpy.where in place of an if on values."
            ) from error
        except Exception as error:
            raise InputError(
                f"The network {fault} on {dtype} inputs of shape {inputs.shape}, with "
                f"{type(error).__name__}: {str(error).strip()[:400]}\nCheck the number of inputs, "
                f"and that it takes any number of trials. {self._hint(inputs)}"
            ) from error


Runner = CheckedFunction  # its name in earlier releases, which their pickles refer to


def few(inputs: Floats) -> Floats:
    """Pick a few evenly spaced trials, in a number that differs from the other axes' sizes."""
    return _evenly_spaced(inputs, min({3, 4, 5} - set(inputs.shape[1:])))


def _evenly_spaced(inputs: Floats, count: int) -> Floats:
    return inputs[np.linspace(0, len(inputs) - 1, count).round().astype(int)]


def _changed(inputs: Floats, where: slice | tuple[slice, ...]) -> Floats:
    other = inputs.copy()
    other[where] = inputs[where] == 0
    return other


def differ(first: Floats, second: Floats, *, tolerance: float = 1e-5) -> bool:
    """Whether two arrays differ by more than `tolerance` times the first's largest finite size."""
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return not np.allclose(first, second, rtol=0, atol=tolerance * scale, equal_nan=True)
