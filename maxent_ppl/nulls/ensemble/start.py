"""The argument `initial`: the network's weights before training, and what is held of them."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import checked_like, named_leaves
from maxent_ppl.networks.live.fixed_arrays import renumbered
from maxent_ppl.networks.live.network import LiveNetwork
from maxent_ppl.networks.live.wrap import as_network
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.formatting import listing
from maxent_ppl.support.tensors import is_instance, without_tensors
from maxent_ppl.support.types import Unchecked

from . import remarks
from .groups import FIXED, Groups

Arrays = dict[str, np.ndarray]

_UNCHANGED = 1e-4  # a change below this share of a group's scale may be rounding alone
_SMALLEST_GROUP = 3  # the scale and the overlap leave two weights no room to move
_CHANCE_OVERLAP = 3.0  # standard errors of the correlation between unrelated weights
_MOSTLY_UNTOUCHED = 0.1  # the share of an array's free weights that equal their initial values
_FRAMEWORKS = (
    ("torch.nn", "Module"),
    ("flax.linen", "Module"),
    ("flax.nnx", "Module"),
    ("equinox", "Module"),
    ("keras", "Layer"),
)
_SAME_AS_NETWORK = (
    "The network has the weights of `initial`, up to a factor in each group, so training changed "
    "nothing that could be tested. In PyTorch, model.state_dict() shares the model's memory and is "
    "trained with it: keep copy.deepcopy(model) before training. For an untrained network, leave "
    "initial out."
)


def initial_weights(network: AnyNetwork, initial: Unchecked) -> Arrays:
    """The checkpoint's arrays, under the network's names and in its types.

    Args:
        initial: A model or a network of the same architecture, or its weights in any nest of
            dicts and lists. A checkpoint may hold them under a key, beside other things.

    Raises:
        InputError: If it does not hold exactly one set of arrays that fits the network.
    """
    if isinstance(initial, str | os.PathLike):
        raise InputError(
            f"initial is a path, {str(initial)!r}. Read it first, in the same way as the trained "
            "network: with read_network and the same options, or with your framework's own loader."
        )
    own, given = named_leaves(network.weights), _named_arrays(initial)
    fitting = list(_sets_named(list(own), given)) or _in_order(network, initial)
    if not fitting:
        raise InputError(_mismatch(network, list(own), list(given)))
    (prefix, arrays), *others = fitting
    for other, values in others:
        if not all(np.array_equal(arrays[name], values[name]) for name in own):
            raise InputError(
                f"initial holds more than one set of the network's weights, under {prefix!r} and "
                f"{other!r}. Give only the one from before training."
            )
    try:
        return named_leaves(checked_like(network.weights, arrays))
    except InputError as error:
        raise InputError(f"initial does not fit the network: {error}") from error


def initial_of_each(initial: Unchecked, names: Sequence[Hashable]) -> dict[Hashable, Unchecked]:
    """For many networks, each one's `initial`: a dict by their names, a list, or one for all."""
    if isinstance(initial, Mapping) and any(name in initial for name in names):
        if missing := [str(name) for name in names if name not in initial]:
            raise InputError(f"initial has no entry for {listing(missing)}. Give one for each.")
        return {name: initial[name] for name in names}
    if not isinstance(initial, list | tuple) or _is_module_and_variables(initial):
        return dict.fromkeys(names, initial)
    if initial and all(hasattr(item, "shape") for item in initial):  # as from Keras's get_weights
        return dict.fromkeys(names, initial)
    if len(initial) != len(names):
        raise InputError(
            f"There are {len(names)} networks, and initial has {len(initial)} entries. Give one "
            "for each network, or a single one if they all started from it."
        )
    return dict(zip(names, initial, strict=True))


def with_start(groups: Groups, initial: Arrays) -> Groups:
    """The groups, with each one's overlap with its initial weights held as well as its scale.

    A group that this leaves no room to move becomes fixed, such as one that was never trained.
    """
    groups = replace(groups, initial=initial)
    own = groups.root_mean_squares(groups.free(groups.weights))
    unchanged = groups.anchored & (groups.scales <= _UNCHANGED * own)
    stays = unchanged | (groups.anchored & (groups.sizes < _SMALLEST_GROUP))
    if unchanged.all():
        raise InputError(_SAME_AS_NETWORK)
    if stays.all():
        raise InputError(
            "No weight is free to change once the overlap with initial is held: every group that "
            f"training changed has fewer than {_SMALLEST_GROUP} weights. Use larger groups."
        )
    numbers = np.append(np.where(stays, FIXED, np.cumsum(~stays) - 1), FIXED)  # FIXED is -1
    labels = {name: np.asarray(numbers[at]) for name, at in groups.labels.items()}
    said = {name: dict((groups.remarks or {}).get(name, {})) for name in labels}
    for name, at in groups.labels.items():
        if np.isin(at, np.flatnonzero(stays)).any():
            untrained = np.isin(at, np.flatnonzero(unchanged)).any()
            said[name]["frozen"] = remarks.UNTRAINED if untrained else remarks.NO_ROOM
        moving = (labels[name] != FIXED) & ~groups.unused.get(name, np.False_)
        untouched = moving & (groups.weights[name] == initial[name]) & (initial[name] != 0)
        if untouched.sum() > _MOSTLY_UNTOUCHED * moving.sum():
            said[name]["start"] = remarks.PARTLY_UNTRAINED
    names = tuple(name for name, fixed in zip(groups.names, stays, strict=True) if not fixed)
    return replace(groups, labels=labels, names=names, remarks=said, hidden=groups.unused)


def unrelated_start(groups: Groups) -> str | None:
    """A note, if the network's weights are no more like its initial ones than chance would give."""
    if groups.initial is None:
        return None
    if any(remarks.UNTRAINED in said.values() for said in (groups.remarks or {}).values()):
        return None
    evidence, count, labels = 0.0, 0, groups.free(groups.labels)
    own, initial = (groups.free(x).astype(float) for x in (groups.weights, groups.initial))
    for number in np.flatnonzero(groups.anchored):
        first, second = own[labels == number], initial[labels == number]
        if np.ptp(first) and np.ptp(second):
            evidence += np.corrcoef(first, second)[0, 1] * len(first)
            count += len(first)
    if not count or evidence > _CHANCE_OVERLAP * np.sqrt(count):
        return None
    return (
        f"The network's weights have a correlation of {evidence / count:.2f} with those of "
        "initial, which chance could give. Either training left no trace of them, or they are not "
        "the ones from which this network started."
    )


def _is_module_and_variables(initial: Unchecked) -> bool:
    pair = isinstance(initial, tuple) and len(initial) == 2
    return pair and is_instance(initial[0], "flax.linen", "Module")


def _named_arrays(initial: Unchecked) -> dict[str, Unchecked]:
    """Every array that `initial` holds, under its path joined by dots."""
    if isinstance(initial, AnyNetwork):
        return named_leaves(initial.weights)
    if _is_module_and_variables(initial) or any(is_instance(initial, *x) for x in _FRAMEWORKS):
        weights = named_leaves(as_network(initial).weights)
        # Other parameters may have been frozen then than now.
        is_torch = is_instance(initial, "torch.nn", "Module")
        is_keras = is_instance(initial, "keras", "Layer")
        return (_named_arrays(initial.state_dict()) if is_torch and not is_keras else {}) | weights
    if is_instance(initial, "flax.nnx", "State"):
        initial = initial.to_pure_dict()
    return dict(_flattened(initial, ()))


def _flattened(node: Unchecked, path: tuple[str, ...]) -> Iterator[tuple[str, Unchecked]]:
    """Unlike JAX's flattening, it takes any mapping, with keys of mixed types."""
    if isinstance(node, Mapping):
        for key, child in node.items():
            yield from _flattened(child, (*path, str(key)))
    elif jax.tree_util.all_leaves([node]):
        yield ".".join(path) or "weights", without_tensors(node)
    else:
        if path and isinstance(node, list):  # it may be one array, written as nested lists
            yield ".".join(path), without_tensors(node)
        for name, leaf in named_leaves(node).items():
            yield ".".join((*path, name)), without_tensors(leaf)


def _sets_named(names: list[str], given: Mapping[str, Unchecked]) -> Iterator[tuple[str, Arrays]]:
    """Each prefix under which `given` has all the names, with those arrays.

    Wrappers add prefixes such as ``module.``, and Keras numbers the layers of each new model anew.
    """
    prefixes = [key.removesuffix(names[0]) for key in given if f".{key}".endswith(f".{names[0]}")]
    complete = [prefix for prefix in prefixes if all(prefix + name in given for name in names)]
    for prefix in [""] if "" in complete else complete:
        yield prefix, {name: given[prefix + name] for name in names}
    own, others = renumbered(set(names)), renumbered(given.keys())
    if not complete and own.keys() == others.keys():
        yield "", {own[form]: given[others[form]] for form in own}


def _in_order(network: AnyNetwork, initial: Unchecked) -> list[tuple[str, Arrays]]:
    """A live model's weights from a plain list of arrays, as Keras's ``get_weights`` gives it."""
    listed = isinstance(initial, list | tuple) and all(hasattr(x, "shape") for x in initial)
    if not (listed and isinstance(network, LiveNetwork)):
        return []
    names = network.array_order
    if len(names) != len(initial):
        return []
    arrays = dict(zip(names, map(without_tensors, initial), strict=True))
    return [("", {name: arrays[name] for name in named_leaves(network.weights)})]


def _mismatch(network: AnyNetwork, own: list[str], given: list[str]) -> str:
    missing = [name for name in own if name not in given]
    remedy = "Give the same model as it was before training, or its state dict or weights."
    if "file" in network.settings:
        remedy = "Read the checkpoint with read_network, with the same options as the network."
    return (
        f"initial does not fit the network: it lacks {listing(missing, 5)}, and has "
        f"{listing(given, 5) if given else 'no arrays'}. {remedy}"
    )
