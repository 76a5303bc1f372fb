"""Running code that we did not write, and finding by experiment whether its outputs can be used."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError, MaxEntWarning, warn
from maxent_ppl.support.precision import full_float32

from .base import Function
from .leaves import named_leaves

_ORDER = "A function takes and gives the trials first."
# A probe takes all the trials, up to this many, and this many steps in all.
_MOST_TRIALS, _MOST_STEPS = 2048, 2**16
_ENOUGH_STEPS, _EARLY_STEPS = 64, 4


class Runner:
    """Runs a function in the precision of its weights, and remembers what it has found of it.

    Args:
        compiles: Whether `jax.jit` speeds it up.
        order: What to say if its trials may not be where they should.
        remedy: What else to say if it fails.
    """

    def __init__(
        self, function: Function, *, compiles: bool = True, order: str = _ORDER, remedy: str = ""
    ) -> None:
        self.function, self.compiles, self.order, self.remedy = function, compiles, order, remedy
        self._compiled = jax.jit(function) if compiles else function
        self._causal: dict[tuple[int, ...], bool] = {}
        self._examined: set[tuple[int, ...]] = set()  # the shapes of real inputs

    def __reduce__(self) -> tuple[Any, ...]:
        build = partial(Runner, compiles=self.compiles, order=self.order, remedy=self.remedy)
        return build, (self.function,)

    def outputs(self, weights: Any, inputs: Floats, key: Any = None) -> Floats:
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

    def ignores_padding(self, weights: Any, inputs: Floats) -> bool:
        """Whether it gives every step, and none depends on later ones.

        Raises:
            InputError: If one trial's outputs depend on another trial, or on chance.
        """
        steps = inputs.shape[1] if inputs.ndim == 3 else 1
        count = min(len(inputs), _MOST_TRIALS, max(_MOST_STEPS // steps, _ENOUGH_STEPS))
        if (shape := (count, *inputs.shape[1:])) not in self._examined:
            self._causal[shape[1:]] = self._examine(weights, _spread(inputs, count))
            self._examined.add(shape)
        return self._causal[shape[1:]]

    def examine_shape(self, weights: Any, shape: tuple[int, ...]) -> None:
        """The same checks on random inputs, unless trials of this length have passed them."""
        if shape[1:] not in self._causal:
            example = np.random.default_rng(0).random((5, *shape[1:]))
            self._causal[shape[1:]] = self._examine(weights, example)

    def differentiable_outputs(self, weights: Any, inputs: Floats) -> Floats:
        """The outputs on a few trials. Their gradient must exist, and not be 0."""
        inputs = few(inputs)
        outputs = self.outputs(weights, inputs)
        mixture = np.random.default_rng(0).normal(size=outputs.shape).astype(np.float32)

        def summary(weights: Any, inputs: Any) -> Any:
            return jnp.sum(mixture * self.function(weights, inputs, self._key()))

        with self._running(weights, inputs, "has no gradient") as arguments:
            gradient = jax.jit(jax.grad(summary))(*arguments)
        if not any(np.any(leaf) for leaf in jax.tree.leaves(gradient)):
            raise InputError(
                "The network has no gradient: that of its outputs is 0 for every weight. Remove "
                "any argmax, rounding, detach or stop_gradient on the way to them."
            )
        return outputs

    def _examine(self, weights: Any, inputs: Floats) -> bool:
        steps = inputs.shape[1] if inputs.ndim == 3 else 1
        # A model that takes the trials for steps needs enough of them to show it: a spiking
        # neuron is silent at first.
        if len(inputs) < (enough := min(max(steps + 1, 3), _ENOUGH_STEPS)):
            repeated = inputs[np.arange(enough) % len(inputs)]
            self._require_separate_trials(weights, repeated)
            inputs = inputs if len(inputs) > 2 else repeated
        outputs = self._require_separate_trials(weights, inputs)
        self._watch_places(weights, inputs, outputs)
        if inputs.ndim == 2 or outputs.shape[:2] != inputs.shape[:2]:
            return False
        later = self.outputs(weights, _changed(inputs, np.s_[:, steps // 2 :]))
        return not differ(outputs[:, : steps // 2], later[:, : steps // 2])

    def _require_separate_trials(self, weights: Any, inputs: Floats) -> Floats:
        """The outputs, which must depend on nothing but the key and each trial's own inputs."""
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

    def _watch_places(self, weights: Any, inputs: Floats, outputs: Floats) -> None:
        """Warn if, with no noise, a trial's outputs depend on its place in the batch."""
        moved = np.roll(self.outputs(weights, np.roll(inputs, 1, 0)), -1, 0)
        # Rounding may differ by place, and chaos would amplify it in later steps.
        early = np.s_[:, :_EARLY_STEPS] if outputs.ndim == 3 else np.s_[:]
        pairs = zip(outputs[early], moved[early], strict=True)
        differing = np.mean([differ(*pair, tolerance=1e-2) for pair in islice(pairs, 64)])
        if differing > 0.25 and not differ(outputs, self.outputs(weights, inputs, self._key(1))):
            warn(
                "A trial's outputs depend on its place in the batch, and not on the seed. The "
                "network keeps state from an earlier batch, draws noise from a fixed seed, or "
                f"takes another axis for the trials. {self._hint(inputs)}"
            )

    def _key(self, seed: int = 0) -> Any:
        words: Any = np.array([0, seed], np.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32") if self.compiles else words

    def _hint(self, inputs: Floats) -> str:
        order = self.order if inputs.ndim == 3 else "Give it one row for each trial."
        return f"{order} {self.remedy}".rstrip()

    @contextmanager
    def _running(self, weights: Any, inputs: Floats, fault: str = "fails") -> Iterator[Any]:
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


def few(inputs: Floats) -> Floats:
    """Trials from all over, whose number cannot be taken for that of the steps or the inputs."""
    return _spread(inputs, min({3, 4, 5} - set(inputs.shape[1:])))


def _spread(inputs: Floats, count: int) -> Floats:
    return inputs[np.linspace(0, len(inputs) - 1, count).round().astype(int)]


def _changed(inputs: Floats, where: Any) -> Floats:
    other = inputs.copy()
    other[where] = inputs[where] == 0
    return other


def differ(first: Floats, second: Floats, *, tolerance: float = 1e-5) -> bool:
    """By more than this share of the first's largest finite value."""
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return not np.allclose(first, second, rtol=0, atol=tolerance * scale, equal_nan=True)
