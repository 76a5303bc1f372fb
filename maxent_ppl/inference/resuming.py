"""Saves the final state of the chains in their fit, so that a later run can resume them."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import PyTree

#: The state of one chain, a pytree whose type depends on the kernel.
KernelState: TypeAlias = PyTree
#: The states of all chains: each leaf by its path in the pytree, stacked over the chains.
SavedState: TypeAlias = dict[str, Shaped[np.ndarray, "chains ..."]]
Sampled = TypeVar("Sampled")

GROUP = "sampler_state"


def pack(states: list[KernelState]) -> SavedState:
    """Stack the chains' states into NumPy arrays, with the raw data of any random keys."""

    def stacked(*leaves: jax.Array) -> np.ndarray:
        return np.stack([jax.random.key_data(x) if _is_key(x) else x for x in leaves])

    leaves = jax.tree.leaves_with_path(jax.tree.map(stacked, *states))
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def unpack(state: SavedState, template: KernelState) -> list[KernelState]:
    """Undo `pack`. Each state gets the structure of `template`, and a mismatch is refused."""
    leaves, layout = jax.tree.flatten_with_path(template)
    wanted = {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    if wanted.keys() != state.keys() or any(
        (state[path].shape[1:], state[path].dtype) != (leaf.shape, leaf.dtype)
        for path, leaf in wanted.items()
        if not _is_key(leaf)
    ):
        raise different_model_error("its sampler's state has another layout")

    def restored(path: str, chain: int) -> jax.Array:
        value = jax.device_put(np.array(state[path][chain]))
        if _is_key(wanted[path]):
            return jax.random.wrap_key_data(value, impl="threefry2x32")
        return value

    chains = range(len(next(iter(state.values()))))
    return [jax.tree.unflatten(layout, [restored(path, i) for path in wanted]) for i in chains]


def _is_key(leaf: jax.Array | jax.ShapeDtypeStruct) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def state_to_tree(state: SavedState) -> xr.DataTree:
    variables = {}
    for i, (path, leaf) in enumerate(state.items()):
        axes = ["chain", *(f"leaf_{i}_dim_{axis}" for axis in range(leaf.ndim - 1))]
        variables[f"leaf_{i}"] = axes, leaf, {"path": path}
    return xr.DataTree(xr.Dataset(variables, {"chain": np.arange(len(leaf))}))


def state_of(fit: xr.DataTree) -> SavedState:
    return {leaf.attrs["path"]: leaf.values for leaf in fit[GROUP].data_vars.values()}


def joined(earlier: xr.DataTree, later: xr.DataTree) -> xr.DataTree:
    """Concatenate two fits along their draws. Groups without draws are taken from `later`."""
    fit = later.copy()
    for name, group in later.children.items():
        if "draw" not in group.dims:
            continue
        if name not in earlier.children:  # it would cover only some of the draws
            del fit[name]
            continue
        old, new = earlier.children[name].to_dataset(), group.to_dataset()
        if set(old.data_vars) != set(new.data_vars):
            raise different_model_error(f"its {name} has other variables")
        new = new.assign_coords({dim: old[dim] for dim in old.indexes if dim != "draw"})
        both = xr.concat([old, new], "draw", data_vars="all", join="exact")
        fit[name] = xr.DataTree(both.assign_coords(draw=np.arange(both.sizes["draw"])))
    return fit


def require_same_distribution(
    recorded: object, given: Sampled, identity: Callable[[Sampled], PyTree]
) -> None:
    """Refuse to resume a fit that was drawn from another distribution.

    Args:
        recorded: The distribution that the fit records.
        given: The distribution that is now to be sampled.
        identity: Extracts the numbers that define a distribution. They need agree only up to
            rounding, since it may have been solved again on another machine.
    """

    def close(old: ArrayLike, new: ArrayLike) -> bool:
        if isinstance(old, str):
            return bool(old == new)
        return np.shape(old) == np.shape(new) and np.allclose(old, new, rtol=1e-9, atol=1e-12)

    if isinstance(recorded, type(given)) and type(recorded) is type(given):
        old, new = (jax.tree.leaves(identity(each)) for each in (recorded, given))
        if len(old) == len(new) and all(map(close, old, new)):
            return
    raise different_model_error("it follows another distribution")


def different_model_error(evidence: str) -> InputError:
    return InputError(
        f"The fit to resume is not from this model: {evidence}. Pass the model, arguments and "
        "whole fit of that run, or start a new one."
    )
