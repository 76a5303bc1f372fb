"""Plot the weights of each population, in the planes (w, I1), (w, I2) and (I1, I2)."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping, Indices, PopulationMoments
from maxent_ppl.nulls.interface import AnyMaxEnt, task_of
from maxent_ppl.support import checks
from maxent_ppl.support.types import Forwarded
from maxent_ppl.tasks.task import require_matching

from .style import BLACK, POPULATION_COLOURS, AxesArray, AxesLike, axes_for, label_of

_ELLIPSE_DEVIATIONS = 2.0
_MAX_POINTS = 5000


def planes(grouping: Grouping) -> list[tuple[int, int]]:
    """Return pairs of indices into `weight_names`: w with each input, then the first two inputs."""
    count = len(grouping.weight_names)
    return list(itertools.combinations(range(count), 2))[: count if count > 2 else 1]


def plot_weights(
    network: Network,
    maxent: AnyMaxEnt | None = None,
    *,
    by: Indices = None,
    split: ArrayLike = 0.5,
    inputs: Indices = None,
    axes: AxesLike = None,
    legend: bool = True,
) -> AxesArray:
    """Plot up to 5,000 neurons' weights, with the covariance ellipses that `maxent` predicts.

    There is one panel per pair of weights, so two inputs need three `axes`. Ellipses are drawn at 2
    standard deviations. Where the prediction holds, each colour fills its ellipse.
    """
    checks.instance(network, "network", Network, "maxent.sample, train or read_network")
    grouping = Grouping.checked((network.contexts, network.inputs), by, split, inputs)
    row = _prepare(grouping, axes, legend=legend)
    shown = np.linspace(0, network.neurons - 1, min(network.neurons, _MAX_POINTS)).astype(int)
    I = network.input_weights[shown][:, grouping.inputs]
    weights = np.column_stack([network.output_weights[shown], I])
    palette = np.array([POPULATION_COLOURS[label] for label in grouping.labels])
    colours = palette[grouping.membership(network.gains[shown])]
    reach = 1.05 * np.abs(weights).max(0)
    dots = {"s": 4, "alpha": 0.45} if len(shown) > 1000 else {"s": 9, "alpha": 0.75}
    for ax, (i, j) in zip(row, planes(grouping), strict=True):
        ax.scatter(*weights.T[[i, j]], c=colours, linewidths=0, rasterized=True, **dots)
        ax.update_datalim([-reach[[i, j]], reach[[i, j]]])
    if maxent is not None:
        require_matching(task_of(maxent), network.contexts, network.inputs, "The network")
        _draw_ellipses(row, maxent.population_moments(**vars(grouping)))
    return row


def plot_ellipses(
    source: AnyMaxEnt | Network,
    *,
    by: Indices = None,
    split: ArrayLike = 0.5,
    inputs: Indices = None,
    axes: AxesLike = None,
    legend: bool = True,
) -> AxesArray:
    """Plot each population's covariance as an ellipse at 2 standard deviations."""
    if not isinstance(source, Network):
        task_of(source)
    moments = source.population_moments(by, split=split, inputs=inputs)
    row = _prepare(moments.grouping, axes, legend=legend)
    _draw_ellipses(row, moments)
    return row


def layer_planes(layer: Layer) -> list[tuple[int, int]]:
    """Pair the first two incoming weights with each other, and with the first outgoing weight."""
    incoming = layer.incoming.shape[1]
    return list(itertools.combinations([*range(min(incoming, 2)), incoming], 2))


def plot_layer(layer: Layer, *, axes: AxesLike = None) -> AxesArray:
    """Plot up to 5,000 neurons' weights, with one panel for each of `layer_planes`."""
    names, pairs = [*layer.names[0], *layer.names[1]], layer_planes(layer)
    weights = np.hstack([layer.incoming, layer.outgoing])[:: -(-layer.neurons // _MAX_POINTS)]
    row = axes_for(axes, columns=len(pairs))[0]
    for ax, (i, j) in zip(row, pairs, strict=True):
        ax.scatter(*weights.T[[i, j]], s=4, c=BLACK, alpha=0.35, linewidths=0, rasterized=True)
        ax.set(xlabel=names[i], ylabel=names[j], box_aspect=1)
    return row


def population_legend(ax: Axes, grouping: Grouping, **placement: Forwarded) -> None:
    handles = [
        Line2D([], [], color=POPULATION_COLOURS[label], marker="o", linestyle="", label=label)
        for label in grouping.labels
    ]
    title = ", ".join(label_of(f"D{context + 1}") for context in grouping.by)
    placement = placement or {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    ax.legend(handles=handles, title=f"({title})", frameon=False, handletextpad=0, **placement)


def _prepare(grouping: Grouping, axes: AxesLike, *, legend: bool) -> AxesArray:
    row, names = axes_for(axes, columns=len(planes(grouping)))[0], grouping.weight_names
    for ax, (i, j) in zip(row, planes(grouping), strict=True):
        ax.set(xlabel=label_of(names[i]), ylabel=label_of(names[j]), box_aspect=1)
    if legend:
        population_legend(row[-1], grouping)
    return row


def _draw_ellipses(row: AxesArray, moments: PopulationMoments) -> None:
    for ax, plane in zip(row, planes(moments.grouping), strict=True):
        for label, covariance in zip(moments.grouping.labels, moments.covariance, strict=True):
            if np.isnan(covariance).any():
                continue
            variances, directions = np.linalg.eigh(covariance[np.ix_(plane, plane)])
            width, height = 2 * _ELLIPSE_DEVIATIONS * np.sqrt(np.maximum(variances, 0))
            ellipse = Ellipse(
                (0, 0),
                width,
                height,
                angle=np.degrees(np.arctan2(directions[1, 0], directions[0, 0])),
                fill=False,
                edgecolor=POPULATION_COLOURS[label],
                linewidth=1.6,
                path_effects=[withStroke(linewidth=3, foreground="white")],
            )
            ax.add_patch(ellipse)
        ax.autoscale_view()
