"""Check a translation's outputs and gradients against the module's own, under the same noise."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.precision import full_float32
from maxent_ppl.support.tensors import seeded_globals
from maxent_ppl.support.threads import one_torch_thread
from maxent_ppl.support.types import AnyArray, PyTree

from ..host import OF_WEIGHTS_AND_INPUTS, HostModel
from .graph import Argument, Shape, Untranslatable
from .program import Program
from .torch_noise import from_standard_noise, is_random
from .torch_tracing import EagerMode

NumpyWeights = Mapping[str, Floats]

# Relative errors that are always allowed, in units of the precision's rounding error. In float32
# they come to about 1e-4 and 1e-3.
_OUTPUT_TOLERANCE, _GRADIENT_TOLERANCE = 1e3, 1e4
# A network may amplify rounding. This many times the module's own response to it is allowed too.
_AMPLIFICATION_MARGIN = 20
_MAX_TOLERANCE = (
    0.02  # a comparison that must allow a larger relative error than this shows nothing
)
_SMALL_GRADIENT = 1e-3  # a gradient this far below the largest array's is mostly rounding
# Rounding can push a neuron across a threshold. So a mismatch counts only if it persists after the
# weights are perturbed by `_NUDGE`, `_NUDGES` times over.
_NUDGE, _NUDGES = 1e-4, 2
_RUNS_DIFFER = "it does not do the same operations in every run"


class _Evaluated(NamedTuple):
    outputs: Floats
    gradients: list[Floats]  # of a fixed mixture of the outputs: each weight's, then the inputs'


class TranslationCheck:
    """Compares a program and its gradient with the model that it was traced from."""

    def __init__(self, model: HostModel, program: Program) -> None:
        self.model, self.program = model, program
        self._dtype = max(model.weights.values(), key=np.size).dtype
        self._rng = np.random.default_rng(0)
        self._mixture = self._rng.normal(size=program.output.shape).astype(self._dtype)
        self._compiled: dict[str, Callable[..., PyTree]] = {}
        self._generator_states: set[float] = set()

    def confirms(self, weights: NumpyWeights, inputs: Floats) -> bool:
        """Return True if the two agree, and False if the network is too unstable to tell.

        Raises:
            Untranslatable: If they differ.
        """
        inputs = inputs.astype(self._dtype)
        weights = {
            name: np.asarray(weights[name], x.dtype) for name, x in self.model.weights.items()
        }
        for _ in range(_NUDGES):
            try:
                return self._confirms_once(weights, inputs)
            except _Mismatch:
                weights = self._jittered(weights, _NUDGE)
        return self._confirms_once(weights, inputs)

    def _confirms_once(self, weights: NumpyWeights, inputs: Floats) -> bool:
        key = self._rng.integers(2**32, size=2, dtype=np.uint32)
        own, translated = (
            self._run_module(weights, inputs, key),
            self._run_translation(weights, inputs, key),
        )
        if not all(np.isfinite(x).all() for x in (own.outputs, *own.gradients)):
            return False
        rounding = float(max(np.finfo(x.dtype).eps for x in (*weights.values(), own.outputs)))
        tolerances = rounding * np.array([_OUTPUT_TOLERANCE, _GRADIENT_TOLERANCE])
        errors = _errors(translated, own)
        if (errors <= tolerances).all():
            return True
        jittered = self._run_module(self._jittered(weights, 2 * rounding), inputs, key)
        tolerances += _AMPLIFICATION_MARGIN * _errors(jittered, own)
        if errors[0] > tolerances[0]:
            raise _Mismatch(
                f"the translation's outputs differ from its own by {_as_percentage(errors[0])}"
            )
        if errors[1] > tolerances[1]:
            raise _Mismatch(
                f"the translation's gradient differs from its own by {_as_percentage(errors[1])}, "
                "as it does if the model has a backward pass of its own, such as a surrogate "
                "gradient"
            )
        return bool(tolerances.max() <= _MAX_TOLERANCE)

    def _jittered(self, weights: NumpyWeights, fraction: float) -> NumpyWeights:
        return {
            name: np.asarray(x * (1 + fraction * self._rng.normal(size=x.shape)), x.dtype)
            for name, x in weights.items()
        }

    def _run_translation(
        self, weights: NumpyWeights, inputs: Floats, key: np.ndarray
    ) -> _Evaluated:
        def run(
            weights: NumpyWeights, inputs: AnyArray, key: AnyArray, mixture: AnyArray
        ) -> tuple[jax.Array, list[jax.Array]]:
            outputs, pullback = jax.vjp(
                lambda w, x: self.program(w, x, _typed(key)), weights, inputs
            )
            by_name, of_inputs = pullback(mixture.astype(outputs.dtype))
            return outputs, [*(by_name[name] for name in self.model.weights), of_inputs]

        return _Evaluated(*self._call("gradient", run, weights, inputs, key, self._mixture))

    def _run_module(self, weights: NumpyWeights, inputs: Floats, key: np.ndarray) -> _Evaluated:
        """Run the module with a new seed, which matters only if some noise is not replaced."""
        draws = len(self.program.draws)
        noise = (
            self._call("noise", lambda key: self.program.noise(_typed(key)), key) if draws else {}
        )
        seed, replaced = int(self._rng.integers(2**32)), _ReplacedNoise(noise)
        with one_torch_thread():
            with seeded_globals(seed), replaced:
                outputs, pullback = self.model.forward(weights, inputs, seed, OF_WEIGHTS_AND_INPUTS)
            if replaced.count != draws or outputs.shape != self._mixture.shape:
                raise Untranslatable(_RUNS_DIFFER)
            if len(replaced.given.keys() - self._generator_states) < draws:
                raise Untranslatable("it seeds a generator as it runs, so that its noise repeats")
            self._generator_states.update(replaced.given)
            with replaced:
                gradients = pullback(self._mixture)
        return _Evaluated(outputs, gradients)

    def _call(self, name: str, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """Call a function that is compiled ahead of time, so that it runs even during a trace."""
        wide = any(x.dtype == np.float64 for x in self.model.weights.values())
        with jax.enable_x64(wide), full_float32():
            arguments = jax.tree.map(np.array, arguments)  # JAX remembers an array's conversion
            if name not in self._compiled:
                self._compiled[name] = jax.jit(function).lower(*arguments).compile()
            return jax.device_get(self._compiled[name](*arguments))


class _Mismatch(Untranslatable):
    pass


class _ReplacedNoise(EagerMode):
    """Gives the module the translation's noise.

    Attributes:
        given: The noise for each state of the generator that the module would have used. A state
            comes again if the module seeds the generator, or if a checkpoint repeats a step.
        count: How many draws it has been asked for.
    """

    def __init__(self, noise: Mapping[tuple[str, Shape], Floats]) -> None:
        super().__init__()
        self.noise = {kind: iter(arrays) for kind, arrays in noise.items()}
        self.given: dict[float, Floats] = {}
        self.count = 0

    def __torch_dispatch__(
        self,
        operation: torch._ops.OpOverload,
        _: Sequence[type],
        args: Sequence[Argument] = (),
        kwargs: dict[str, Argument] | None = None,
    ) -> Argument:
        options = kwargs or {}
        if not is_random(operation):
            return operation(*args, **options)

        def draw(kind: str, like: torch.Tensor) -> torch.Tensor:
            state = float(torch.rand((), dtype=torch.float64, generator=options.get("generator")))
            self.count += 1
            if state not in self.given:
                values = next(self.noise.get((kind, tuple(like.shape)), iter(())), None)
                if values is None:
                    raise Untranslatable(_RUNS_DIFFER)
                self.given[state] = values
            return torch.tensor(self.given[state], dtype=like.dtype)

        return from_standard_noise(operation, args, options, draw)


def _typed(key: AnyArray) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")


def _errors(run: _Evaluated, own: _Evaluated) -> Floats:
    """Return the relative error of the outputs, and the largest among the gradients."""

    def error(found: Floats, expected: Floats, floor: float = 0) -> float:
        difference = _norm(np.subtract(found, expected, dtype=float))
        if not np.isfinite(difference):
            return np.inf
        return difference / max(_norm(expected), floor, float(np.finfo(np.float32).tiny))

    floor = _SMALL_GRADIENT * max(map(_norm, own.gradients))
    pairs = zip(run.gradients, own.gradients, strict=True)
    return np.array([error(run.outputs, own.outputs), max(error(*pair, floor) for pair in pairs)])


def _norm(array: Floats) -> float:
    return float(np.linalg.norm(np.ravel(array).astype(float)))


def _as_percentage(error: float) -> str:
    return f"{100 * error:.2g}%" if error < 1 else "more than their size"
