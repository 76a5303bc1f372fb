"""Everything that differs between ArviZ 0.23 and 1.x."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes

from maxent_ppl.support.types import Options

from .fits import FitLike, as_fit

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

_LEGACY = az.__version__.startswith("0.")


def to_arviz(fit: FitLike) -> "xr.DataTree | az.InferenceData":
    """Convert a fit to the type that the installed ArviZ takes.

    That is an `InferenceData` on ArviZ 0.23, and a `DataTree` on ArviZ 1.x.
    """
    tree = as_fit(fit).copy()
    if not _LEGACY:
        return tree
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return az.InferenceData(attrs=tree.attrs, **groups)


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide ArviZ's warnings about its own deprecated calls, and about the discarded density."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Passing a dict or None as alias", DeprecationWarning)
        warnings.filterwarnings("ignore", "Dataset.to_array", FutureWarning)
        warnings.filterwarnings("ignore", "Your data appears to have a single", UserWarning)
        yield


@_quietly()
def plot_trace(series: Float[np.ndarray, "chains draws"], ax: Axes, colours: list[str]) -> None:
    """Draw ArviZ's trace plot of one quantity on the given axes."""
    if not _LEGACY:
        az.plot_trace(**_arguments(series, ax, colours), visuals={"trace": {"width": 0.5}})
        return
    # Version 0.23 always draws a density beside the trace. It goes on axes that are thrown away.
    spare = ax.inset_axes((0, 0, 1, 1))
    az.plot_trace(
        {"x": series},
        axes=np.array([[spare, ax]]),
        compact=False,
        chain_prop={"color": colours},
        trace_kwargs={"linewidth": 0.5, "alpha": 0.7},
        show=False,
    )
    spare.remove()


@_quietly()
def plot_rank(series: Float[np.ndarray, "chains draws"], ax: Axes, colours: list[str]) -> None:
    """ArviZ's rank plot: histograms on 0.23, differences of rank distributions on 1.x."""
    if _LEGACY:
        az.plot_rank({"x": series}, ax=ax, colors=colours, bins=20, show=False)
    else:
        az.plot_rank(**_arguments(series, ax, colours), method="envelope")


def _arguments(series: Float[np.ndarray, "chains draws"], ax: Axes, colours: list[str]) -> Options:
    """The arguments that make a plot of ArviZ 1.x draw on existing Matplotlib axes."""
    data = xr.Dataset({"x": (("chain", "draw"), series)})
    data = data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()})
    boxed = {name: np.empty((), object) for name in ("figure", "x")}
    boxed["figure"][()], boxed["x"][()] = ax.figure, ax
    layout = {"/": xr.Dataset({"figure": boxed["figure"]}), "plot": xr.Dataset({"x": boxed["x"]})}
    collection = az.PlotCollection(
        data,
        xr.DataTree.from_dict(layout),
        aes={"color": ["chain"], "overlay": ["chain"]},
        color=colours,
        backend="matplotlib",
    )
    return {"dt": xr.DataTree.from_dict({"posterior": data}), "plot_collection": collection}
