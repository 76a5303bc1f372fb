"""PyTorch modules. Each call runs a fresh copy, so that no call leaves state for another."""

import copy
import pickle
import random
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Self

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrize

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.precision import full_float32_in_torch
from maxent_ppl.support.tensors import seeded_globals, to_numpy
from maxent_ppl.support.types import Unchecked

from ..base import NamedArrays
from ..custom import as_weights
from ..stacked import GATES
from . import torch_checks, torch_copies
from .host import OF_WEIGHTS_AND_INPUTS, HostModel, Pullback
from .model import Call, Shapes, warn_of_dropout
from .standard_layers import StandardLayer
from .steps import Signature, Step, Stepper, find_step, signature_of, unlike
from .torch_copies import Registry, SharedMemory, copy_of
from .translation.graph import TorchGraph, Untranslatable
from .translation.torch_tracing import trace
from .translation.torch_translator import Translator


class TorchModel(HostModel):
    """A PyTorch module. Its weights are the parameters that need a gradient; if none does, all."""

    # Pickles from earlier releases lack these fields, so they fall back on these defaults.
    _ties: Sequence[SharedMemory] = ()
    _registries: Sequence[Registry] = ()
    _backward_draws = True  # whether the backward pass may use the global generators

    def __init__(self, module: nn.Module, call: Call | None) -> None:
        super().__init__()
        if any(nn.parameter.is_lazy(parameter) for parameter in module.parameters()):
            raise InputError("The model's lazy layers have no weights yet. Run it once first.")
        self.name, self._call = type(module).__name__, call
        self._readout: str | None = None  # the layer whose inputs are given in place of outputs
        self._module, self._derived = torch_copies.detached_copy(module)
        self._ties = torch_copies.find_ties(module)
        self._registries = torch_copies.find_registries(module)
        self._examined = False
        self.signature = None if call else signature_of(module, "forward")
        self.time_first = isinstance(module, nn.RNNBase) and not module.batch_first and not call
        tied = {tie.name for tie in self._ties}
        self._derived -= tied
        parameters = {name: p for name, p in self._module.named_parameters() if name not in tied}
        self._trained = {name for name, p in module.named_parameters() if p.requires_grad}
        trained = {name: p for name, p in parameters.items() if name in self._trained} or parameters
        masks = dict(self._module.named_buffers())
        self.weights = {}
        for name, parameter in trained.items():
            if (mask := masks.get(re.sub(r"_orig$", "_mask", name))) is not None:
                parameter = torch.where(mask != 0, parameter, 0)
            self.weights[name] = as_weights(to_numpy(parameter), name)
        self.translator = Translator(self, self._traced)

    def forward(
        self, weights: Mapping[str, Floats], inputs: Floats, seed: int, gradients: int
    ) -> tuple[Floats, Pullback]:
        # At its own weights the outputs are right however it computes them, so the check can wait.
        examine = not self._examined and (gradients or not self._are_own_weights(weights))
        with running(gradients=bool(gradients or examine)):
            module, parameters = self._loaded(weights, trainable=True)
            _seed_generators(module, seed)
            given = torch.tensor(inputs, dtype=max(parameters, key=torch.numel).dtype)
            of_inputs = gradients == OF_WEIGHTS_AND_INPUTS
            leaves = [*parameters, given.requires_grad_()] if of_inputs else parameters
            outputs = self._outputs(module, given.clone() if of_inputs else given)
            if examine:
                torch_checks.require_own_weights(module, outputs, self._derived)
                self._backward_draws = torch_checks.backward_runs_python(outputs)
                self._examined = True
        backward = pullback(outputs, leaves, gradients, seed if self._backward_draws else None)
        return to_numpy(outputs), backward

    def prepare(self, inputs: Floats) -> None:
        with seeded_globals(0), running(gradients=False):
            dtype = max(self._module.parameters(), key=torch.numel).dtype
            given = torch.tensor(inputs, dtype=dtype)
            if self.signature is not None and given.ndim == 3:
                self.step = self._find_step(self.signature, given)
            if self._readout is None:
                self._check(given)

    def rebuilt(self, weights: NamedArrays) -> nn.Module:
        with torch.inference_mode(False), torch.no_grad():
            module = self._loaded(weights, trainable=False)[0]
        with seeded_globals(0):  # its lock keeps other runs from replacing these lists
            for registry in self._registries:
                registry.instances.extend(registry.layers_of(module))
        return module

    def shapes(self) -> Shapes:
        named = [*self._module.named_parameters(), *self._module.named_buffers()]
        return {name: tuple(tensor.shape) for name, tensor in named}

    def standard_layers(self) -> list[StandardLayer]:
        found = []
        for path, layer in self._module.named_modules():
            # A pruned array is stored under another name.
            own = {
                name.removesuffix("_orig"): f"{path}.{name}".lstrip(".")
                for name, _ in layer.named_parameters(recurse=False)
            }
            if isinstance(layer, nn.Linear) and "weight" in own:
                biases = {own["bias"]: 0} if "bias" in own else {}
                sizes = layer.in_features, layer.out_features
                found.append(StandardLayer(own["weight"], None, biases, *sizes, 0))
            elif isinstance(layer, nn.RNNBase | nn.RNNCellBase):
                for into in [name for name in own if name.startswith("weight_ih")]:
                    biases = {
                        own[x]: 0
                        for x in own
                        if x.startswith("bias") and x.endswith(into.removeprefix("weight_ih"))
                    }
                    rows, inputs = self.shapes()[own[into]]
                    gates = {3: GATES["gru"], 4: GATES["lstm"]}.get(rows // layer.hidden_size, ())
                    matrices = own[into], own.get(into.replace("_ih", "_hh"))
                    found.append(
                        StandardLayer(*matrices, biases, inputs, layer.hidden_size, 0, gates)
                    )
        return found

    def calling(self, call: Call) -> Self:
        return super().calling(call)._with_caches_cleared()

    def up_to(self, readout: str) -> Self | None:
        other = copy.copy(self)
        other._readout = readout.rpartition(".")[0]
        is_layer = isinstance(self._module.get_submodule(other._readout), nn.Linear)
        return other._with_caches_cleared() if is_layer else None

    def _with_caches_cleared(self) -> Self:
        """Reset the shapes and translations of a copy that has different outputs."""
        self._output_shapes = {}
        self.translator = self.translator and Translator(self, self._traced)
        return self

    def _traced(self, inputs: Floats) -> TorchGraph:
        """Record one run at the model's own weights, including its ties and constraints."""

        def forward(given: torch.Tensor) -> torch.Tensor:
            self._update_derived_tensors(module, differentiable=True)
            return self._outputs(module, given)

        with seeded_globals(0), running(gradients=False):
            module, parameters = self._loaded(self.weights, trainable=False)
            for parameter in module.parameters():
                parameter.requires_grad_(False)
            given = torch.tensor(inputs, dtype=max(parameters, key=torch.numel).dtype)
            before = _other_random_states(module)
            graph = trace(forward, dict(zip(self.weights, parameters, strict=True)), given)
            if _other_random_states(module) != before:
                raise Untranslatable("it draws noise from NumPy or `random`, and not from PyTorch")
        return graph

    def _find_step(self, signature: Signature, inputs: torch.Tensor) -> Step | None:
        if signature.optional and self._has_memory(inputs, self._fresh_outputs):
            return None
        module = self._loaded(self.weights, trainable=True)[0]
        shapes = {name: tuple(parameter.shape) for name, parameter in module.named_parameters()}
        rows = inputs.flatten(0, 1)
        now = rows[torch.arange(unlike(shapes)[0]) % len(rows)]
        return find_step(Stepper.of(module, now.new_zeros), signature, now, shapes, module)

    def _fresh_outputs(
        self, inputs: torch.Tensor, change: Callable[[nn.Module], None] | None = None, seed: int = 0
    ) -> torch.Tensor:
        module = self._loaded(self.weights, trainable=True)[0]
        _seed_generators(module, seed)
        if change is not None:
            change(module)
        with seeded_globals(seed):
            return self._outputs(module, torch.as_tensor(inputs).clone())

    def _check(self, inputs: torch.Tensor) -> None:
        """Look for dropout that stays on, hooks that record, and state kept from the last batch."""
        before, module = (self._loaded(self.weights, trainable=True)[0] for _ in range(2))
        with torch_checks.watching_hooks(module), torch_checks.DropoutWatch(module) as dropout:
            self._outputs(module, inputs.clone())
        if dropout.found and not torch.equal(
            *(self._fresh_outputs(inputs, seed=s) for s in (0, 1))
        ):
            warn_of_dropout(
                "call model.eval() before tracing the model, and give F.dropout the argument "
                "training=self.training"
            )
        axis = int(self.time_first and inputs.ndim == 3)

        def run(count: int, change: Callable[[nn.Module], None]) -> torch.Tensor:
            rows = torch.arange(count) % inputs.shape[axis]
            return self._fresh_outputs(inputs.index_select(axis, rows), change)

        torch_checks.refuse_kept_state(before, module, run)

    def _are_own_weights(self, weights: Mapping[str, Floats]) -> bool:
        return all(np.array_equal(weights[name], own) for name, own in self.weights.items())

    def _loaded(
        self, weights: NamedArrays, *, trainable: bool
    ) -> tuple[nn.Module, list[nn.Parameter]]:
        """Return a fresh copy of the module with these weights, and its parameters in order."""
        module = copy_of(self._module)
        named = dict(module.named_parameters())
        parameters = [named[name] for name in self.weights]
        for name, parameter in zip(self.weights, parameters, strict=True):
            parameter.detach().copy_(torch.tensor(weights[name]))
            parameter.requires_grad_(trainable or name in self._trained)
        self._update_derived_tensors(module, differentiable=trainable)
        return module, parameters

    def _update_derived_tensors(self, module: nn.Module, *, differentiable: bool) -> None:
        """Recompute every tensor that a copy of the module derives from its parameters."""
        for tie in self._ties:
            tie.restore(module, differentiable=differentiable)
        torch_copies.keep_constraints(module, self._module)
        for layer in module.modules():  # a pruned layer's weight is stale until its hook has run
            for hook in layer._forward_pre_hooks.values():
                if isinstance(hook, torch_copies.WEIGHT_HOOKS):
                    hook(layer, ())

    def _outputs(self, module: nn.Module, inputs: torch.Tensor) -> torch.Tensor:
        def run(inputs: torch.Tensor) -> torch.Tensor:
            with torch_copies.registered_alone(module, self._registries):
                if self.step is not None and inputs.ndim == 3:
                    return self._step_by_step(self.step, module, inputs)
                result = module(inputs) if self._call is None else self._call(module, inputs)
            return torch.as_tensor(self._main_output(result))

        if self._readout is None:
            return run(inputs)
        read: list[torch.Tensor] = []
        layer = module.get_submodule(self._readout)
        layer.register_forward_pre_hook(lambda _, given: read.append(given[0]))
        axis = int(self.time_first and inputs.ndim == 3)
        count = inputs.shape[axis]
        # One more trial makes the two axes distinguishable.
        if inputs.ndim == 3 and inputs.shape[0] == inputs.shape[1]:
            inputs = torch.cat([inputs, inputs.narrow(axis, 0, 1)], axis)
        run(inputs)
        rates = read[0] if len(read) == 1 else torch.stack(read)
        if rates.ndim == 2:
            return rates[:count] if len(rates) == inputs.shape[axis] else rates
        rates = rates if rates.shape[:2] == inputs.shape[:2] else rates.transpose(0, 1)
        return rates.narrow(axis, 0, count)

    def _step_by_step(self, step: Step, module: nn.Module, inputs: torch.Tensor) -> torch.Tensor:
        axis = int(not self.time_first)
        results = step.unrolled(Stepper.of(module, inputs.new_zeros), inputs.unbind(axis))
        return torch.stack([self._main_output(result) for result in results], axis)

    def __getstate__(self) -> dict[str, Unchecked]:
        module = copy_of(self._module)
        for layer in module.modules():  # the classes that parametrizations make cannot be pickled
            if parametrize.is_parametrized(layer):
                layer.__class__ = parametrize.type_before_parametrizations(layer)
        return vars(self) | {"_module": module}

    def __setstate__(self, state: dict[str, Unchecked]) -> None:
        vars(self).update(state)
        for layer in self._module.modules():
            if parametrize.is_parametrized(layer):
                parametrize._inject_new_class(layer)
                for name in layer.parametrizations:
                    parametrize._inject_property(layer, name)


@contextmanager
def running(*, gradients: bool) -> Iterator[None]:
    """Apply PyTorch's settings for a run, whatever settings the caller has."""
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(gradients),
        full_float32_in_torch(torch),
    ):
        yield


def pullback(
    outputs: torch.Tensor, leaves: Sequence[torch.Tensor], gradients: int, seed: int | None
) -> Pullback:
    """Return the backward pass from these outputs to these tensors.

    Given a seed, it locks the global generators, so that it cannot disturb another thread's noise.
    """
    if gradients and not outputs.requires_grad:
        raise InputError(
            "The model has no gradient: its outputs are cut off from its weights. Remove any "
            "torch.no_grad, detach, numpy or argmax on the way to them."
        )

    def backward(cotangent: Floats) -> list[Floats]:
        given = torch.tensor(cotangent, dtype=outputs.dtype)
        with nullcontext() if seed is None else seeded_globals(seed), full_float32_in_torch(torch):
            found = torch.autograd.grad(outputs, leaves, given, materialize_grads=True)
        return [to_numpy(gradient) for gradient in found]

    return backward


def _own_generators(
    module: nn.Module,
) -> list[torch.Generator | np.random.Generator | np.random.RandomState]:
    attributes = (value for layer in module.modules() for value in vars(layer).values())
    kinds = (torch.Generator, np.random.Generator, np.random.RandomState)
    return [value for value in attributes if type(value) in kinds]


def _other_random_states(module: nn.Module) -> bytes:
    """Return the states of the random generators that are not PyTorch's."""
    own = [x for x in _own_generators(module) if not isinstance(x, torch.Generator)]
    return pickle.dumps((random.getstate(), np.random.get_state(), own))  # noqa: NPY002


def _seed_generators(module: nn.Module, seed: int) -> None:
    """Seed the generators that a model keeps as attributes, each with a different seed."""
    for index, generator in enumerate(_own_generators(module)):
        own = (seed + index + 1) % 2**32
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own).state
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(own)
        else:
            generator.seed(own)
