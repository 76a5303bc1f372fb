"""Address weights by name. In a pytree, an array's name is its path, joined by dots."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import PyTree, Unchecked

#: A leaf of a pytree. It is usually an array, but a user's model may hold anything there.
Leaf: TypeAlias = Unchecked


def named_leaves(weights: PyTree) -> dict[str, Leaf]:
    """Return every leaf by its name, with a dict's keys sorted as JAX sorts them.

    >>> named_leaves({"cell": [1.0, {"bias": 2.0}]})
    {'cell.0': 1.0, 'cell.1.bias': 2.0}
    """
    if _is_flat(weights):
        return dict(sorted(weights.items()))
    import jax

    named = {}
    for path, leaf in jax.tree.flatten_with_path(weights)[0]:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "weights"
        if name in named:
            raise InputError(f"Two arrays of the weights are both called {name!r}. Rename one.")
        named[name] = leaf
    return named


def with_leaves(like: PyTree, named: Mapping[str, Leaf]) -> PyTree:
    """Invert `named_leaves`: build a pytree with the structure of `like`. JAX can trace this.

    >>> with_leaves({"cell": [1.0, 2.0]}, {"cell.1": 4.0, "cell.0": 3.0})
    {'cell': [3.0, 4.0]}
    """
    names = named_leaves(like)
    missing, unknown = names.keys() - named.keys(), named.keys() - names.keys()
    if missing or unknown:
        faults = []
        if missing:
            faults.append(f"lack {sorted(missing)}")
        if unknown:
            faults.append(f"have the unknown {sorted(unknown)}")
        raise InputError(
            f"The weights {' and '.join(faults)}. Give all of {list(names)}, as in network.weights."
        )
    if _is_flat(like):
        return {name: named[name] for name in like}
    import jax

    return jax.tree.unflatten(jax.tree.structure(like), [named[name] for name in names])


def checked_like(like: PyTree, weights: PyTree) -> PyTree:
    """Return finite, read-only copies of `weights`, with the shapes and dtypes of `like`.

    `weights` is a pytree with the structure of `like`, or a dict with the names that `named_leaves`
    gives.
    """
    old = named_leaves(like)
    if isinstance(weights, Mapping) and weights.keys() == old.keys():
        new = dict(weights)  # its values may be nested lists, which a pytree would take apart
    else:
        new = named_leaves(weights)
    with_leaves(like, new)
    for name, leaf in old.items():
        values = checks.finite(new[name], name)
        if values.shape != np.shape(leaf):
            raise InputError(
                f"{name} has shape {values.shape}, but the network's has {np.shape(leaf)}. "
                "Check its orientation and size."
            )
        new[name] = checks.read_only(np.array(values, np.asarray(leaf).dtype, order="C"))
    return with_leaves(like, new)


def _is_flat(weights: PyTree) -> bool:
    """Whether it is a plain dict of NumPy arrays, which can be handled without importing JAX."""
    return type(weights) is dict and all(
        isinstance(name, str) and isinstance(leaf, np.ndarray) for name, leaf in weights.items()
    )
