"""The state in which chains ended, kept in the fit so that they can go on."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from maxent_ppl.support.errors import InputError

State = dict[str, NDArray[Any]]  # each leaf of a kernel's state by its path, chains first
GROUP = "sampler_state"


def pack(states: list[Any]) -> State:
    def stacked(*leaves: jax.Array) -> NDArray[Any]:
        return np.stack([jax.random.key_data(x) if _is_key(x) else x for x in leaves])

    leaves = jax.tree.leaves_with_path(jax.tree.map(stacked, *states))
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def unpack(state: State, template: Any) -> list[Any]:
    """One state for each chain, laid out as `template`."""
    leaves, layout = jax.tree.flatten_with_path(template)
    wanted = {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    if wanted.keys() != state.keys() or any(
        (state[path].shape[1:], state[path].dtype) != (leaf.shape, leaf.dtype)
        for path, leaf in wanted.items()
        if not _is_key(leaf)
    ):
        raise another_model("its sampler's state has another layout")

    def restored(path: str, chain: int) -> jax.Array:
        value = jax.device_put(np.array(state[path][chain]))
        if _is_key(wanted[path]):
            return jax.random.wrap_key_data(value, impl="threefry2x32")
        return value

    chains = range(len(next(iter(state.values()))))
    return [jax.tree.unflatten(layout, [restored(path, i) for path in wanted]) for i in chains]


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def state_to_tree(state: State) -> xr.DataTree:
    variables = {}
    for i, (path, leaf) in enumerate(state.items()):
        axes = ["chain", *(f"leaf_{i}_dim_{axis}" for axis in range(leaf.ndim - 1))]
        variables[f"leaf_{i}"] = axes, leaf, {"path": path}
    return xr.DataTree(xr.Dataset(variables, {"chain": np.arange(len(leaf))}))


def state_of(fit: xr.DataTree) -> State:
    return {leaf.attrs["path"]: leaf.values for leaf in fit[GROUP].data_vars.values()}


def joined(earlier: xr.DataTree, later: xr.DataTree) -> xr.DataTree:
    """`later`, with the draws of `earlier` before its own."""
    fit = later.copy()
    for name, group in later.children.items():
        if "draw" not in group.dims:
            continue
        if name not in earlier.children:  # it would cover only some of the draws
            del fit[name]
            continue
        old, new = earlier.children[name].to_dataset(), group.to_dataset()
        if set(old.data_vars) != set(new.data_vars):
            raise another_model(f"its {name} has other variables")
        new = new.assign_coords({dim: old[dim] for dim in old.indexes if dim != "draw"})
        both = xr.concat([old, new], "draw", data_vars="all", join="exact")
        fit[name] = xr.DataTree(both.assign_coords(draw=np.arange(both.sizes["draw"])))
    return fit


def require_same_distribution(recorded: Any, given: Any, identity: Callable[[Any], Any]) -> None:
    """Compare the leaves of `identity` to rounding: it may have been solved on another machine."""

    def close(old: Any, new: Any) -> bool:
        if isinstance(old, str):
            return old == new
        return np.shape(old) == np.shape(new) and np.allclose(old, new, 1e-9, 1e-12)

    if type(recorded) is type(given):
        old, new = (jax.tree.leaves(identity(each)) for each in (recorded, given))
        if len(old) == len(new) and all(map(close, old, new)):
            return
    raise another_model("it follows another distribution")


def another_model(evidence: str) -> InputError:
    return InputError(
        f"The fit to resume is not from this model: {evidence}. Pass the model, arguments and "
        "whole fit of that run, or start a new one."
    )
