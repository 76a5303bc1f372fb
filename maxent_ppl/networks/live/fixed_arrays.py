"""The arrays of a live model that are not its weights: frozen parameters, buffers and masks."""

import copy
import re
from collections.abc import Callable, Iterator, Mapping, Set
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from maxent_ppl.support.tensors import is_instance, is_tensor, without_tensors
from maxent_ppl.support.types import Forwarded, FrameworkArray, PyTree, UserModel

from ..interface import AnyNetwork
from ..leaves import named_leaves, with_leaves
from .network import LiveNetwork
from .wrap import as_network

Arrays = dict[str, np.ndarray]


class _ArraySlot(NamedTuple):
    """One array of a model, with a function that overwrites it."""

    name: str
    value: FrameworkArray
    write: Callable[[np.ndarray], None]


def fixed_arrays(network: AnyNetwork, *, attributes: bool = True) -> Arrays:
    """Return a live model's fixed arrays by name. Other networks have none.

    Args:
        attributes: Whether to include the arrays that a PyTorch module keeps outside its state
            dict. Masks are often among them, and so is the activity of the last batch.
    """
    if not isinstance(network, LiveNetwork):
        return {}
    model = network.as_given()
    if _is_pytree(model):
        leaves = named_leaves(_pytree_of(network, model))
        found = {name: leaf for name, leaf in leaves.items() if hasattr(leaf, "shape")}
        own = {f"{root}.{name}" for root in ("params", 0) for name in network.weights}
    else:
        found = {slot.name: slot.value for slot in _slots(model, attributes)}
        own = set(network.weights)
    arrays = {name: _as_numbers(value) for name, value in found.items()}
    return {name: array for name, array in arrays.items() if array is not None and name not in own}


def with_fixed_arrays(
    network: AnyNetwork, arrays: Mapping[str, np.ndarray], options: Mapping[str, Forwarded] | None
) -> AnyNetwork:
    """Return the network with these values in each fixed array of the same name and shape.

    Args:
        options: The options with which `as_network` made it, or None if the user made it.
    """
    own = fixed_arrays(network) if arrays else {}
    changed = {
        name: arrays[name]
        for name in own.keys() & arrays.keys()
        if own[name].shape == arrays[name].shape and not np.array_equal(own[name], arrays[name])
    }
    if not changed:
        return network
    model, variables = network.as_given(), None
    if _is_pytree(model):
        tree = _pytree_of(network, model)
        leaves = named_leaves(tree)
        new = {name: jax.numpy.asarray(changed[name], leaves[name].dtype) for name in changed}
        tree = with_leaves(tree, leaves | new)
        model, variables = tree if isinstance(tree, tuple) else (model, tree)
    else:
        for slot in _slots(model, attributes=True):
            if slot.name in changed:
                slot.write(changed[slot.name])
    options = _original_options(network) if options is None else options
    return as_network(model, **{**options, "variables": variables})


def under_names(network: AnyNetwork, names: Set[str]) -> AnyNetwork:
    """Rename the network's weights to `names`, if they differ only in Keras's layer numbers."""
    if not isinstance(network, LiveNetwork) or network.weights.keys() == names:
        return network
    model: UserModel = copy.copy(network._function.model)
    own, wanted = renumbered(model.weights.keys()), renumbered(names)
    if not hasattr(model, "_values") or own.keys() != wanted.keys():
        return network
    new = {own[form]: wanted[form] for form in own}
    model._values = {new.get(name, f"{name}, fixed"): x for name, x in model._values.items()}
    model.weights = {new[name]: array for name, array in network.weights.items()}
    roles = {new[name]: role for name, role in (network._told.get("roles") or {}).items()}
    return LiveNetwork(model, **{**network._told, "roles": roles})


def renumbered(names: Set[str]) -> dict[str, str]:
    """Key each name by the form that it has when the layers of each kind are counted from 0.

    >>> renumbered({"dense_9.bias"})
    {'dense_0.bias_0': 'dense_9.bias'}
    """

    def split(part: str) -> tuple[str, int]:
        numbered = re.fullmatch(r"(.+)_(\d+)", part)
        return (numbered[1], int(numbered[2])) if numbered else (part, 0)

    paths = {name: [split(part) for part in name.split(".")] for name in names}
    parts = sorted({part for path in paths.values() for part in path})
    ranks = {part: sum(other[0] == part[0] for other in parts[:i]) for i, part in enumerate(parts)}
    return {".".join(f"{p[0]}_{ranks[p]}" for p in path): name for name, path in paths.items()}


def _original_options(network: UserModel) -> dict[str, Forwarded]:
    """Recover the options with which the user called `as_network`."""
    model = network._function.model
    translate = model.translator is not None
    options = {"time_first": model.time_first, "call": model._call, "translate": translate}
    return options | dict(network._told)


def _is_pytree(model: UserModel) -> bool:
    return is_instance(model, "flax.linen", "Module") or is_instance(model, "equinox", "Module")


def _pytree_of(network: UserModel, model: UserModel) -> PyTree:
    """Return a linen module's variables, or an Equinox module with its state."""
    if is_instance(model, "flax.linen", "Module"):
        return dict(model.variables)
    return model, network._function.model._state


def _slots(model: UserModel, attributes: bool) -> Iterator[_ArraySlot]:
    if is_instance(model, "keras", "Layer"):  # by position, since its names change
        for index, variable in enumerate(model.weights):
            if not variable.trainable:
                yield _ArraySlot(f"variable {index}", variable.value, variable.assign)
    elif is_instance(model, "flax.nnx", "Module"):
        yield from _nnx_slots(model)
    else:
        yield from _torch_slots(model, attributes)


def _nnx_slots(model: UserModel) -> Iterator[_ArraySlot]:
    from flax import nnx

    def write(setter: Callable[[jax.Array], None], own: FrameworkArray, values: np.ndarray) -> None:
        setter(jax.numpy.asarray(values, own.dtype))

    for path, node in nnx.iter_graph(model):
        if isinstance(node, nnx.Variable) and not isinstance(node, nnx.RngState | nnx.Param):
            if hasattr(value := node.get_value(), "shape"):
                yield _ArraySlot(_dotted(*path), value, partial(write, node.set_value, value))
        elif isinstance(node, nnx.Module):
            for name, value in vars(node).items():
                if isinstance(value, np.ndarray | jax.Array):
                    setter = partial(setattr, node, name)
                    yield _ArraySlot(_dotted(*path, name), value, partial(write, setter, value))


def _torch_slots(model: UserModel, attributes: bool) -> Iterator[_ArraySlot]:
    def write(own: FrameworkArray, values: np.ndarray) -> None:
        if is_tensor(own):
            own.detach().copy_(own.new_tensor(values))
        else:
            own[...] = values

    declared = model.state_dict(keep_vars=True)
    found = dict(model.named_parameters())
    found |= {name: x for name, x in model.named_buffers() if attributes or name in declared}
    for prefix, layer in model.named_modules() if attributes else ():
        for name, value in vars(layer).items():
            if is_tensor(value) or isinstance(value, np.ndarray):
                found[_dotted(prefix, name)] = value
    for name, value in found.items():
        yield _ArraySlot(name, value, partial(write, value))


def _dotted(*parts: str | int) -> str:
    return ".".join(map(str, parts)).lstrip(".")


def _as_numbers(value: FrameworkArray) -> np.ndarray | None:
    """Return a copy that a file can hold, or None for keys, text and complex numbers."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return None
    array = np.array(without_tensors(value))
    if array.dtype.kind in "fV" and array.dtype.itemsize < 4:
        return array.astype(np.float32)
    return array if array.dtype.kind in "fiub" else None
