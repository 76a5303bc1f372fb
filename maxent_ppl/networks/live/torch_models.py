"""PyTorch modules. Each call runs a fresh copy, so that no call leaves state for another."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.tensors import to_numpy

from ..custom import as_weights
from .host import HostModel, Pullback
from .model import Call, Shapes, main_output

_WEIGHT_HOOKS = (prune.BasePruningMethod, WeightNorm, SpectralNorm)


class TorchModel(HostModel):
    """The weights are the parameters that require a gradient, or all of them if none does."""

    def __init__(self, module: Any, call: Call | None) -> None:
        super().__init__()
        if any(nn.parameter.is_lazy(parameter) for parameter in module.parameters()):
            raise InputError("The model's lazy layers have no weights yet. Run it once first.")
        self.name, self._call = type(module).__name__, call
        self._readout: str | None = None  # the layer whose inputs are given in place of outputs
        self._module, self._derived = _detached_copy(module)
        self._examined = False
        self.time_first = isinstance(module, nn.RNNBase) and not module.batch_first and not call
        parameters = dict(self._module.named_parameters())
        self._trained = {name for name, p in module.named_parameters() if p.requires_grad}
        trained = {name: p for name, p in parameters.items() if name in self._trained} or parameters
        masks = dict(self._module.named_buffers())
        self.weights = {}
        for name, parameter in trained.items():
            if (mask := masks.get(re.sub(r"_orig$", "_mask", name))) is not None:
                parameter = torch.where(mask != 0, parameter, 0)
            self.weights[name] = as_weights(to_numpy(parameter), name)

    def forward(
        self, weights: Mapping[str, Floats], inputs: Floats, seed: int, gradients: int
    ) -> tuple[Floats, Pullback]:
        # Its own weights give its own outputs, whatever it does to reach them.
        examine = not self._examined and (gradients or not self._has(weights))
        with torch.inference_mode(False), torch.set_grad_enabled(bool(gradients or examine)):
            module, parameters = self._loaded(weights, trainable=True)
            _seed_generators(module, seed)
            given = torch.tensor(inputs, dtype=max(parameters, key=torch.numel).dtype)
            leaves = [*parameters, given.requires_grad_()] if gradients == 2 else parameters
            outputs = self._outputs(module, given.clone() if gradients == 2 else given)
            if examine:
                self._require_own_weights(module, outputs)
                self._examined = True
        return to_numpy(outputs), pullback(outputs, leaves, gradients)

    def rebuilt(self, weights: Mapping[str, Floats]) -> Any:
        with torch.inference_mode(False), torch.no_grad():
            return self._loaded(weights, trainable=False)[0]

    def shapes(self) -> Shapes:
        standard = (nn.Linear, nn.RNNBase, nn.RNNCellBase)
        layers, shapes = dict(self._module.named_modules()), {}
        for name, parameter in self._module.named_parameters():
            owner = layers[name.rpartition(".")[0]]
            # A parameter of the user's own class may have a standard name, and another meaning.
            shapes[name if isinstance(owner, standard) else f"{name}?"] = tuple(parameter.shape)
        return shapes

    def up_to(self, readout: str) -> Self:
        other = copy.copy(self)
        other._readout, other._output_shapes = readout.rpartition(".")[0], {}
        return other

    def _has(self, weights: Mapping[str, Floats]) -> bool:
        return all(np.array_equal(weights[name], own) for name, own in self.weights.items())

    def _loaded(self, weights: Mapping[str, Floats], *, trainable: bool) -> tuple[Any, list[Any]]:
        with torch.no_grad():
            module = copy.deepcopy(self._module)
        named = dict(module.named_parameters())
        parameters = [named[name] for name in self.weights]
        for name, parameter in zip(self.weights, parameters, strict=True):
            parameter.detach().copy_(torch.tensor(weights[name]))
            parameter.requires_grad_(trainable or name in self._trained)
        for layer in module.modules():  # a pruned layer's weight is stale until its hook has run
            for hook in layer._forward_pre_hooks.values():
                if isinstance(hook, _WEIGHT_HOOKS):
                    hook(layer, ())
        return module, parameters

    def _outputs(self, module: Any, inputs: Any) -> Any:
        def run(inputs: Any) -> Any:
            result = module(inputs) if self._call is None else self._call(module, inputs)
            return torch.as_tensor(main_output(result))

        if self._readout is None:
            return run(inputs)
        read: list[Any] = []
        layer = module.get_submodule(self._readout)
        layer.register_forward_pre_hook(lambda _, given: read.append(given[0]))
        axis = int(self.time_first and inputs.ndim == 3)
        count = inputs.shape[axis]
        if inputs.ndim == 3 and inputs.shape[0] == inputs.shape[1]:  # to tell them apart below
            inputs = torch.cat([inputs, inputs.narrow(axis, 0, 1)], axis)
        run(inputs)
        rates = read[0] if len(read) == 1 else torch.stack(read)
        if rates.ndim == 2:
            return rates[:count] if len(rates) == inputs.shape[axis] else rates
        rates = rates if rates.shape[:2] == inputs.shape[:2] else rates.transpose(0, 1)
        return rates.narrow(axis, 0, count)

    def _require_own_weights(self, module: Any, outputs: Any) -> None:
        """Refuse outputs that came from trainable tensors which new weights would not replace."""
        own = {id(parameter) for parameter in module.parameters()}
        stale = {id(x): name for name, x in _plain_tensors(module) if name in self._derived}
        for leaf in _leaves(outputs):
            if id(leaf) in stale:
                raise InputError(
                    f"The model uses {stale[id(leaf)]!r}, which was computed from its parameters "
                    "before the call, and would not follow new ones. Compute it in forward."
                )
            if isinstance(leaf, nn.Parameter) and id(leaf) not in own:
                raise InputError(
                    f"The model uses a parameter of shape {tuple(leaf.shape)} that is not among "
                    "those of a copy of it, as one in a plain list or reached through a lambda is "
                    "not. Use nn.ModuleList and methods, or freeze it with requires_grad_(False)."
                )

    def __getstate__(self) -> dict[str, Any]:
        module = copy.deepcopy(self._module)
        for layer in module.modules():  # the classes that parametrizations make cannot be pickled
            if parametrize.is_parametrized(layer):
                layer.__class__ = parametrize.type_before_parametrizations(layer)
        return vars(self) | {"_module": module}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for layer in self._module.modules():
            if parametrize.is_parametrized(layer):
                parametrize._inject_new_class(layer)
                for name in layer.parametrizations:
                    parametrize._inject_property(layer, name)


def pullback(outputs: Any, leaves: Sequence[Any], gradients: int) -> Pullback:
    """The backward pass from these outputs to these tensors."""
    if gradients and not outputs.requires_grad:
        raise InputError(
            "The model has no gradient: its outputs are cut off from its weights. Remove any "
            "torch.no_grad, detach, numpy or argmax on the way to them."
        )

    def backward(cotangent: Floats) -> list[Floats]:
        given = torch.tensor(cotangent, dtype=outputs.dtype)
        found = torch.autograd.grad(outputs, leaves, given, materialize_grads=True)
        return [to_numpy(gradient) for gradient in found]

    return backward


def _detached_copy(module: Any) -> tuple[Any, set[str]]:
    """A copy on the CPU, and the names of the computed tensors that it keeps from earlier calls."""
    derived = {name: x for name, x in _plain_tensors(module) if not x.is_leaf}
    with torch.inference_mode(False), torch.no_grad():  # or TorchScript's copies stay linked
        # deepcopy refuses such tensors, unless it is told what to put in their place.
        memo = {id(x): x.detach().cpu().clone().requires_grad_() for x in derived.values()}
        try:
            copied = copy.deepcopy(module, memo).cpu()
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"The model cannot be copied, and yours is never changed: {error} Remove the "
                "attribute at fault, such as an open file or a logger."
            ) from error
    copied.eval()
    return copied, set(derived)


def _plain_tensors(module: Any) -> Iterator[tuple[str, Any]]:
    """The tensors that a module and its layers hold, in containers too."""

    def within(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, torch.Tensor):
            yield name.lstrip("."), value
        elif isinstance(value, list | tuple | dict):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from within(f"{name}.{key}", item)

    for prefix, layer in module.named_modules():
        yield from within(prefix, vars(layer))


def _leaves(outputs: Any) -> Iterator[Any]:
    """The tensors that a backward pass would reach."""
    waiting, seen = [outputs.grad_fn], {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable


def _seed_generators(module: Any, seed: int) -> None:
    """Seed those that a model keeps for itself, each differently."""
    attributes = (value for layer in module.modules() for value in vars(layer).values())
    kinds = (torch.Generator, np.random.Generator, np.random.RandomState)
    for index, generator in enumerate(x for x in attributes if type(x) in kinds):
        own = (seed + index + 1) % 2**32
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own).state
        else:
            (generator.manual_seed if isinstance(generator, torch.Generator) else generator.seed)(
                own
            )
