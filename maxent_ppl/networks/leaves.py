"""Weights by name. In a pytree, an array's name is its path joined by dots."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError


def named_leaves(weights: Any) -> dict[str, Any]:
    """Every leaf by its name. JAX orders a dict by its keys, so this does too.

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


def with_leaves(like: Any, named: Mapping[str, Any]) -> Any:
    """The inverse of `named_leaves`: a pytree of the structure of `like`. It may be traced.

    >>> with_leaves({"cell": [1.0, 2.0]}, {"cell.1": 4.0, "cell.0": 3.0})
    {'cell': [3.0, 4.0]}
    """
    names = named_leaves(like)
    missing, unknown = names.keys() - named.keys(), named.keys() - names.keys()
    if missing or unknown:
        faults = [f"lack {sorted(missing)}"] * bool(missing)
        faults += [f"have the unknown {sorted(unknown)}"] * bool(unknown)
        raise InputError(
            f"The weights {' and '.join(faults)}. Give all of {list(names)}, as in network.weights."
        )
    if _is_flat(like):
        return {name: named[name] for name in like}
    import jax

    return jax.tree.unflatten(jax.tree.structure(like), [named[name] for name in names])


def checked_like(like: Any, weights: Any) -> Any:
    """Finite, read-only copies of `weights`, with the structure, shapes and types of `like`.

    `weights` is such a pytree, or a dict by the names of `named_leaves`.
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


def _is_flat(weights: Any) -> bool:
    """A dict of NumPy arrays needs no JAX."""
    return type(weights) is dict and all(
        isinstance(name, str) and isinstance(leaf, np.ndarray) for name, leaf in weights.items()
    )
