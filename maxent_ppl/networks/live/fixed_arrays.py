"""The arrays of a live model that are not its weights: frozen parameters, buffers and masks."""

import copy
import re
from collections.abc import Callable, Iterator, Mapping, Set
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support.tensors import is_instance, is_tensor, without_tensors

from ..interface import AnyNetwork
from ..leaves import named_leaves, with_leaves
from .network import LiveNetwork
from .wrap import as_network

Arrays = dict[str, NDArray[Any]]


class _Slot(NamedTuple):
    """One array of a model, and how to overwrite it."""

    name: str
    value: Any
    write: Callable[[NDArray[Any]], Any]


def fixed_arrays(network: AnyNetwork, *, attributes: bool = True) -> Arrays:
    """By name; empty unless the network is a live model.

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
    network: AnyNetwork, arrays: Mapping[str, NDArray[Any]], options: Mapping[str, Any] | None
) -> AnyNetwork:
    """The network with these values in each fixed array that has their name and shape.

    Args:
        options: Those with which `as_network` made it; None if the user made it.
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
    options = _inherited(network) if options is None else options
    return as_network(model, **{**options, "variables": variables})


def under_names(network: AnyNetwork, names: Set[str]) -> AnyNetwork:
    """The network with these names for its weights, if Keras has only numbered its layers anew."""
    if not isinstance(network, LiveNetwork) or network.weights.keys() == names:
        return network
    model: Any = copy.copy(network._function.model)
    own, wanted = _renumbered(model.weights.keys()), _renumbered(names)
    if not hasattr(model, "_values") or own.keys() != wanted.keys():
        return network
    new = {own[form]: wanted[form] for form in own}
    model._values = {new.get(name, f"{name}, fixed"): x for name, x in model._values.items()}
    model.weights = {new[name]: array for name, array in network.weights.items()}
    roles = {new[name]: role for name, role in (network._told.get("roles") or {}).items()}
    return LiveNetwork(model, **{**network._told, "roles": roles})


def _renumbered(names: Set[str]) -> dict[str, str]:
    """Each name, under the form that it has if the layers of each kind are counted from 0.

    >>> _renumbered({"dense_9.bias"})
    {'dense_0.bias_0': 'dense_9.bias'}
    """

    def split(part: str) -> tuple[str, int]:
        numbered = re.fullmatch(r"(.+)_(\d+)", part)
        return (numbered[1], int(numbered[2])) if numbered else (part, 0)

    paths = {name: [split(part) for part in name.split(".")] for name in names}
    parts = sorted({part for path in paths.values() for part in path})
    ranks = {part: sum(other[0] == part[0] for other in parts[:i]) for i, part in enumerate(parts)}
    return {".".join(f"{p[0]}_{ranks[p]}" for p in path): name for name, path in paths.items()}


def _inherited(network: Any) -> dict[str, Any]:
    """The options of a network that the user made with `as_network` before giving it."""
    model = network._function.model
    translate = model.translator is not None
    options = {"time_first": model.time_first, "call": model._call, "translate": translate}
    return options | dict(network._told)


def _is_pytree(model: Any) -> bool:
    return is_instance(model, "flax.linen", "Module") or is_instance(model, "equinox", "Module")


def _pytree_of(network: Any, model: Any) -> Any:
    """A linen module's variables, or an Equinox module and its state."""
    if is_instance(model, "flax.linen", "Module"):
        return dict(model.variables)
    return model, network._function.model._state


def _slots(model: Any, attributes: bool) -> Iterator[_Slot]:
    if is_instance(model, "keras", "Layer"):  # by position, since its names change
        for index, variable in enumerate(model.weights):
            if not variable.trainable:
                yield _Slot(f"variable {index}", variable.value, variable.assign)
    elif is_instance(model, "flax.nnx", "Module"):
        yield from _nnx_slots(model)
    else:
        yield from _torch_slots(model, attributes)


def _nnx_slots(model: Any) -> Iterator[_Slot]:
    from flax import nnx

    def write(setter: Callable[[Any], Any], own: Any, values: NDArray[Any]) -> None:
        setter(jax.numpy.asarray(values, own.dtype))

    for path, node in nnx.iter_graph(model):
        if isinstance(node, nnx.Variable) and not isinstance(node, nnx.RngState | nnx.Param):
            if hasattr(value := node.get_value(), "shape"):
                yield _Slot(_dotted(*path), value, partial(write, node.set_value, value))
        elif isinstance(node, nnx.Module):
            for name, value in vars(node).items():
                if isinstance(value, np.ndarray | jax.Array):
                    setter = partial(setattr, node, name)
                    yield _Slot(_dotted(*path, name), value, partial(write, setter, value))


def _torch_slots(model: Any, attributes: bool) -> Iterator[_Slot]:
    def write(own: Any, values: NDArray[Any]) -> None:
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
        yield _Slot(name, value, partial(write, value))


def _dotted(*parts: Any) -> str:
    return ".".join(map(str, parts)).lstrip(".")


def _as_numbers(value: Any) -> NDArray[Any] | None:
    """A copy that a file can hold; None for keys, text and complex numbers."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return None
    array = np.array(without_tensors(value))
    if array.dtype.kind in "fV" and array.dtype.itemsize < 4:
        return array.astype(np.float32)
    return array if array.dtype.kind in "fiub" else None
