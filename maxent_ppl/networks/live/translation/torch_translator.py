"""Decide whether a model runs as its translation, and cache one for each shape of inputs."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.types import Unchecked

from ...base import Function
from ...probes import few
from ..host import HostModel
from .graph import Shape, TorchGraph, Untranslatable
from .loops import Loop
from .program import Program
from .torch_comparison import NumpyWeights, TranslationCheck

_MAX_OPERATIONS = 600  # left after rolling the loops; more would take minutes to compile
_KEPT_PROGRAMS = 16
_CONFIRMATIONS = 2
_PERTURBATION = 0.1  # of the test weights, as a fraction of each array's typical size
_SHRINKAGES = (1.0, 0.5, 0.25, 0.1)  # smaller weights tame a chaotic network enough to compare it
_lock = threading.RLock()


@dataclass
class _Verdict:
    """Whether the model can be translated for trials of one shape, and what was found.

    Attributes:
        example: A few such trials, trials first.
        refusal: Why the model is not translated, if it is not.
        confirmed: The `Program.structure` of each translation that was compared with the model.
        exceptions: The numbers of trials for which the model is nevertheless called back, each with
            the reason.
    """

    example: Floats
    refusal: str | None = None
    loops: Sequence[int] = ()
    confirmed: set[str] = field(default_factory=set)
    exceptions: dict[int, str] = field(default_factory=dict)


class Translator:
    """Makes and checks a model's translations. All its methods take the trials first.

    The model is traced anew for each number of trials, which costs a few forward passes, so that
    nothing is assumed about how it depends on that number. The comparison with the module is
    repeated only if the trace has other operations.

    Args:
        trace: Records the model on inputs in its own order of axes.
    """

    def __init__(self, model: HostModel, trace: Callable[[Floats], TorchGraph]) -> None:
        self._model, self._trace = model, trace
        self._verdicts: dict[Shape, _Verdict] = {}
        self._latest: _Verdict | None = None
        self._functions: dict[Shape, Function | None] = {}
        self._comparisons: dict[Shape, TranslationCheck] = {}

    def __getstate__(self) -> dict[str, Unchecked]:
        return vars(self) | {"_functions": {}, "_comparisons": {}}

    @property
    def refused(self) -> bool:
        """Whether the model was found untranslatable for the trials of the latest `note`."""
        return self._latest is not None and self._latest.refusal is not None

    def function(self, shape: Shape) -> Function | None:
        """Return the translation for this shape. It takes inputs in the model's order of axes."""
        with _lock:
            verdict = self._verdict(np.random.default_rng(0).random((5, *shape[1:])))
            self._latest = self._latest or verdict  # a probe of another length must not replace it
            if shape not in self._functions:
                self._functions[shape] = self._for_count(verdict, shape[0])
                while len(self._functions) > _KEPT_PROGRAMS:
                    del self._functions[next(iter(self._functions))]
            return self._functions[shape]

    def note(self, inputs: Floats) -> str:
        """Say how the model runs on such trials, and why. The first such trials decide it."""
        with _lock:
            verdict = self._latest = self._verdict(inputs)
        if verdict.refusal is not None:
            return (
                "The model is called back in PyTorch, which for a small network is many times "
                "slower than a translation to JAX. It is not translated, because "
                f"{verdict.refusal}."
            )
        steps = " and ".join(map(str, verdict.loops))
        loops = {0: "", 1: f", with its loop as a scan of {steps} steps"}.get(
            len(verdict.loops), f", with its loops as scans of {steps} steps"
        )
        return (
            f"The model runs as a translation to JAX{loops}. The translation gave the module's own "
            "outputs and gradients under the same noise, at weights and on trials other than those "
            "that it was traced with."
        ) + "".join(
            f" Batches of {count} trials are called back in PyTorch, because {reason}."
            for count, reason in verdict.exceptions.items()
        )

    def problem(self, draws: Sequence[NumpyWeights], inputs: Floats) -> str | None:
        """Say how the translation differs from the module at any of these weights, if it does."""
        with _lock:
            verdict = self._verdict(inputs)
            if verdict.refusal is not None:
                return None
            shape, rng = verdict.example.shape, np.random.default_rng(0)
            try:
                if shape not in self._comparisons:
                    self._comparisons[shape] = TranslationCheck(
                        self._model, self._program(verdict.example)
                    )
                for weights in draws:
                    trials = inputs[rng.choice(len(inputs), shape[0], len(inputs) < shape[0])]
                    self._comparisons[shape].confirms(weights, self._in_model_order(trials))
            except Exception as error:
                return (
                    "The model's translation to JAX fails its check at the drawn weights, because "
                    f"{_reason(error)}. Do not use these draws; sample again from "
                    "as_network(model, translate=False)."
                )
        return None

    def _verdict(self, inputs: Floats) -> _Verdict:
        if inputs.shape[1:] not in self._verdicts:
            verdict = _Verdict(few(inputs))
            try:
                program = self._program(verdict.example)
                self._comparisons[verdict.example.shape] = self._confirmed(program, verdict.example)
                verdict.confirmed.add(program.structure)
                verdict.loops = [
                    x.steps for x in program.stages if isinstance(x, Loop) and x.carries
                ]
            except Exception as error:  # if the fault is the model's, the callback will report it
                verdict.refusal = _reason(error)
            self._verdicts[inputs.shape[1:]] = verdict
        return self._verdicts[inputs.shape[1:]]

    def _for_count(self, verdict: _Verdict, count: int) -> Function | None:
        if verdict.refusal is not None:
            return None
        example = verdict.example[np.arange(count) % len(verdict.example)]
        try:
            program = self._program(example)
            if program.structure not in verdict.confirmed:
                self._confirmed(program, example)
                verdict.confirmed.add(program.structure)
        except Exception as error:
            verdict.exceptions[count] = _reason(error)
            return None
        return jax.jit(program)

    def _program(self, example: Floats) -> Program:
        """Trace the model on a shuffled example, so that the example itself can test the result."""
        program = Program(self._trace(self._in_model_order(_shuffled(example, seed=0))))
        if (count := program.size) > _MAX_OPERATIONS:
            raise Untranslatable(
                "its steps are too long or too unlike each other to be rolled into a scan, and "
                f"the {count:,} operations that remain would take too long to compile"
            )
        return program

    def _confirmed(self, program: Program, example: Floats) -> TranslationCheck:
        comparison, confirmations = TranslationCheck(self._model, program), 0
        for weights, trials in self._test_cases(example):
            confirmations += comparison.confirms(weights, self._in_model_order(trials))
            if confirmations == _CONFIRMATIONS:
                return comparison
        raise Untranslatable(
            "its outputs or gradients are not finite, or change so much with rounding or from run "
            "to run that a translation cannot be checked against them"
        )

    def _test_cases(self, example: Floats) -> Iterator[tuple[NumpyWeights, Floats]]:
        """Yield the model's own weights with the example, then other weights with other trials."""
        yield self._model.weights, example
        rng = np.random.default_rng(1)
        for seed, shrinkage in enumerate(_SHRINKAGES, 1):
            weights = {}
            for name, x in self._model.weights.items():
                moved = x + _PERTURBATION * (np.abs(x).mean() or _PERTURBATION) * rng.normal(
                    size=x.shape
                )
                # A weight that is not 0 keeps its sign: it may be a time constant, or in a root.
                moved = np.where(x == 0, moved, np.copysign(moved, x))
                weights[name] = moved * (shrinkage if x.ndim > 1 else 1)
            yield weights, _shuffled(example, seed)

    def _in_model_order(self, trials: Floats) -> Floats:
        return trials.swapaxes(0, 1) if self._model.time_first and trials.ndim == 3 else trials


def _shuffled(example: Floats, seed: int) -> Floats:
    """Make other trials, by shuffling each input's values across the example's trials and steps."""
    rows = example.reshape(-1, example.shape[-1])
    return np.random.default_rng(seed).permuted(rows, axis=0).reshape(example.shape)


def _reason(error: Exception) -> str:
    if isinstance(error, Untranslatable):
        return str(error)
    lines = str(error).strip().splitlines()[:1]
    return f"following its operations failed with {type(error).__name__} ({''.join(lines)[:200]})"
