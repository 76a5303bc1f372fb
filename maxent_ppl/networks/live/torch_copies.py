"""Copy a PyTorch module so that it shares nothing, but keeps its tied weights and constraints."""

import copy
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import combinations
from types import CellType, FunctionType
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Unchecked

WEIGHT_HOOKS = (prune.BasePruningMethod, WeightNorm, SpectralNorm)
_MAX_CLOSURE_DEPTH = 3  # nested functions are searched this deep for parts of the model


def copy_of(module: nn.Module, memo: dict[int, Unchecked] | None = None) -> nn.Module:
    """Make a deep copy, whose hooks and lambdas refer to the copy and not to the original."""
    memo = {} if memo is None else memo
    # Every layer has a dozen tables of hooks. Copying the empty ones would take most of the time.
    tables = (value for layer in module.modules() for value in vars(layer).values())
    memo.update({id(x): OrderedDict() for x in tables if type(x) is OrderedDict and not x})
    with torch.no_grad():
        copied = copy.deepcopy(module, memo)
    for layer in copied.modules():
        for holder in vars(layer), layer._forward_pre_hooks, layer._forward_hooks:
            for key, value in holder.items():
                if type(value) in (FunctionType, partial):
                    holder[key] = _rebound(value, memo, _MAX_CLOSURE_DEPTH)
    return copied


def _rebound(value: Unchecked, memo: dict[int, Unchecked], depth: int) -> Unchecked:
    """Rebuild a function so that it captures the copies in `memo`, which `deepcopy` does not."""
    if id(value) in memo:
        return memo[id(value)]
    if type(value) is partial:
        return partial(_rebound(value.func, memo, depth), *value.args, **value.keywords)
    if not isinstance(value, FunctionType) or not depth:
        return value
    cells, names, defaults = captured = captured_by(value)
    new = [{key: _rebound(x, memo, depth - 1) for key, x in part.items()} for part in captured]
    if all(
        x is own[key] for own, part in zip(captured, new, strict=True) for key, x in part.items()
    ):
        return value
    closure = [
        cell if new[0].get(index) is cells.get(index) else CellType(new[0][index])
        for index, cell in enumerate(value.__closure__ or ())
    ]
    namespace = value.__globals__
    if any(new[1][name] is not names[name] for name in names):
        namespace = namespace | new[1]
    given = tuple(new[2][index] for index in defaults)
    function = FunctionType(value.__code__, namespace, value.__name__, given, tuple(closure))
    function.__kwdefaults__ = value.__kwdefaults__
    return function


def captured_by(
    function: FunctionType,
) -> tuple[dict[Unchecked, Unchecked], dict[Unchecked, Unchecked], dict[Unchecked, Unchecked]]:
    """Return a function's closure by index, the globals that it names, and its defaults."""
    cells = enumerate(function.__closure__ or ())
    namespace = function.__globals__
    return (
        {index: cell.cell_contents for index, cell in cells if cell != CellType()},
        {name: namespace[name] for name in function.__code__.co_names if name in namespace},
        dict(enumerate(function.__defaults__ or ())),
    )


def detached_copy(module: nn.Module) -> tuple[nn.Module, set[str]]:
    """Return a copy on the CPU, and the names of the tensors that earlier calls computed."""
    derived = {name: x for name, x in plain_tensors(module) if not x.is_leaf}
    with torch.inference_mode(False), torch.no_grad():  # or TorchScript's copies stay linked
        # deepcopy refuses such tensors, unless it is told what to put in their place.
        memo = {id(x): x.detach().cpu().clone().requires_grad_() for x in derived.values()}
        try:
            copied = copy_of(module, memo).cpu()
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"The model cannot be copied, and yours is never changed: {error} Remove the "
                "attribute at fault, such as an open file or a logger."
            ) from error
    for layer in copied.modules():  # these would clip or record the gradient
        layer._backward_hooks.clear()
        layer._backward_pre_hooks.clear()
    copied.eval()
    return copied, set(derived)


def plain_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Yield the tensors that a module and its layers hold, including those in containers."""

    def within(name: str, value: Unchecked) -> Iterator[tuple[str, Tensor]]:
        if isinstance(value, Tensor):
            yield name.lstrip("."), value
        elif isinstance(value, list | tuple | dict):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from within(f"{name}.{key}", item)

    for prefix, layer in module.named_modules():
        yield from within(prefix, vars(layer))


class SharedMemory(NamedTuple):
    """A tie between tensors: `name` is a view of the memory of the parameter `source`."""

    name: str
    source: str
    size: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int

    def restore(self, module: nn.Module, *, differentiable: bool) -> None:
        path, _, attribute = self.name.rpartition(".")
        holder = next(h for h in _holders(module.get_submodule(path)) if attribute in h)
        old, source = holder[attribute], module.get_parameter(self.source)
        view = (source if differentiable else source.detach()).as_strided(
            self.size, self.stride, self.offset
        )
        as_parameter = isinstance(old, nn.Parameter) and not differentiable
        holder[attribute] = nn.Parameter(view, old.requires_grad) if as_parameter else view


Tie = SharedMemory  # its name in earlier releases, which their pickles refer to


def find_ties(module: nn.Module) -> list[SharedMemory]:
    """Find the tensors that share memory with a parameter, which a deep copy would separate."""
    parameters = dict(module.named_parameters())
    sharing: dict[tuple[torch.device, int], dict[str, Tensor]] = {}
    for path, layer in module.named_modules():
        for name, x in (item for holder in _holders(layer) for item in holder.items()):
            if type(x) in (Tensor, nn.Parameter) and x.layout == torch.strided and x.numel():
                storage = x.device, x.untyped_storage().data_ptr()
                sharing.setdefault(storage, {})[f"{path}.{name}".lstrip(".")] = x
    ties: dict[str, SharedMemory] = {}
    for tensors in sharing.values():
        # A view is tied to the largest parameter that contains it, preferring a trainable one.
        order = sorted(
            tensors.items(),
            key=lambda item: (
                item[0] not in parameters,
                -item[1].numel(),
                not item[1].requires_grad,
            ),
        )
        for (source, whole), (name, part) in combinations(order, 2):
            if source not in parameters or whole is part or {source, name} & ties.keys():
                continue
            places = _storage_positions(whole)
            if not (inside := torch.isin(_storage_positions(part), places)).any():
                continue  # as in the one buffer that cuDNN keeps for all the weights of an RNN
            dense = places.max() - places.min() + 1 == whole.numel()
            if not (dense and inside.all()) or part.requires_grad > whole.requires_grad:
                raise InputError(
                    f"{name!r} and {source!r} share a part of their memory, and a copy of the "
                    "model cannot keep that tie. Keep one parameter, and slice it in forward."
                )
            offset = int(part.storage_offset() - whole.storage_offset())
            ties[name] = SharedMemory(name, source, tuple(part.shape), part.stride(), offset)
    return list(ties.values())


def _holders(layer: nn.Module) -> tuple[dict[str, Unchecked], ...]:
    return layer._parameters, layer._buffers, vars(layer)


def _storage_positions(x: Tensor) -> Tensor:
    """Return the position of each entry in the tensor's storage."""
    count = x.untyped_storage().nbytes() // x.element_size()
    return torch.arange(count).as_strided(x.shape, x.stride(), x.storage_offset())


def keep_constraints(module: nn.Module, original: nn.Module) -> None:
    """Update the buffers of PyTorch's constraints after the weights have been replaced.

    A spectral norm divides W by uᵀWv, where u and v are singular vectors that only training
    updates. They are set here so that the result has the same norm as the original's. That norm is
    1, to the extent that the original's power iteration had converged.
    """
    with torch.no_grad():
        pairs = zip(_spectral_norms(module), _spectral_norms(original), strict=True)
        for (matrix, u, v), (own, own_u, own_v) in pairs:
            finite = matrix.double().nan_to_num(0.0, 0.0, 0.0)  # a diverging chain must not raise
            left, _, right = torch.linalg.svd(finite, full_matrices=False)
            converged = own_u @ own @ own_v / torch.linalg.matrix_norm(own.double(), 2)
            u.copy_(converged * left[:, 0])
            v.copy_(right[0])
        # Householder reflections keep signs on the diagonal, and round anything smaller to 0.
        for signs, own in zip(_reflections(module), _reflections(original), strict=True):
            signs.copy_(own)


def _spectral_norms(module: nn.Module) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each matrix whose spectral norm is fixed, with its left and right singular vectors."""
    for layer in module.modules():
        for hook in layer._forward_pre_hooks.values():
            if isinstance(hook, SpectralNorm):
                weight, u, v = (getattr(layer, f"{hook.name}_{end}") for end in ("orig", "u", "v"))
                yield hook.reshape_weight_to_matrix(weight), u, v
        if isinstance(layer, parametrize.ParametrizationList):
            for index, step in enumerate(layer):
                if isinstance(step, parametrizations._SpectralNorm) and hasattr(step, "_u"):
                    given: list[Tensor] = [
                        *layer.parameters(recurse=False),
                        *layer.buffers(recurse=False),
                    ]
                    for earlier in list(layer)[:index]:
                        given = [earlier(*given)]
                    yield step._reshape_weight_to_matrix(given[0]), step._u, step._v


def _reflections(module: nn.Module) -> Iterator[Tensor]:
    for layer in module.modules():
        first = layer[0] if isinstance(layer, parametrize.ParametrizationList) else None
        orthogonal = isinstance(first, parametrizations._Orthogonal)
        if orthogonal and layer[0].orthogonal_map.name == "householder":
            yield layer.original.diagonal(dim1=-2, dim2=-1)


class Registry(NamedTuple):
    """A class's list of its own instances, as snnTorch's neurons keep to reset their state."""

    owner: type
    attribute: str
    layers: tuple[str, ...]

    @property
    def instances(self) -> list[nn.Module]:
        return getattr(self.owner, self.attribute)

    def layers_of(self, module: nn.Module) -> list[nn.Module]:
        return [module.get_submodule(name) for name in self.layers]


def find_registries(module: nn.Module) -> list[Registry]:
    names = {id(layer): name for name, layer in module.named_modules()}
    classes = dict.fromkeys(kind for layer in module.modules() for kind in type(layer).__mro__)
    return [
        Registry(kind, attribute, listed)
        for kind in classes
        for attribute, value in vars(kind).items()
        if isinstance(value, list)
        and (listed := tuple(names[id(x)] for x in value if id(x) in names))
    ]


@contextmanager
def registered_alone(module: nn.Module, registries: Sequence[Registry]) -> Iterator[None]:
    """Inside the block, resetting all instances reaches this copy and none of the user's models."""
    with ExitStack() as stack:
        for registry in registries:
            instances = registry.instances
            stack.callback(instances.__setitem__, slice(None), instances[:])
            instances[:] = registry.layers_of(module)
        yield
