"""Plots of an `Explanation`."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from maxent_ppl.nulls.nonlinear.sampling import kept_neurons
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError

from .scores import COLOURS, draw_scores
from .style import BLACK, BLUE, GREY, ORANGE, SKY, AxesArray, AxesLike, axes_for, label_of

if TYPE_CHECKING:
    from maxent_ppl.analysis.explanation.result import Explanation

_PLANES = 4
_MAX_POINTS = 2000


def plot_wide(explanation: "Explanation", *, axes: AxesLike = None) -> AxesArray:
    """Plot the held-out performance of wide networks, drawn from the fit and from one Gaussian.

    These networks are not pinned: their neurons are independent draws, with no adjustment.
    """
    if explanation.wide is None:
        raise InputError("This explanation is from version 0.1, and has no wide networks. Redo it.")
    return draw_scores(explanation.wide, explanation.settings["chance"], axes)


def plot_contenders(explanation: "Explanation", *, axes: AxesLike = None) -> AxesArray:
    """Plot the held-out performance of the network and of each kind of baseline.

    The labels say how far pinning, which adjusts a sampled network to meet the constraints exactly,
    moved the weights.
    """
    table, settings = explanation.performance, explanation.settings
    shown = (table["network"] != "core") | (explanation.rank < settings["rank"])
    return draw_scores(table[shown], settings["chance"], axes)


def plot_information(explanation: "Explanation", *, axes: AxesLike = None) -> AxesArray:
    """Plot the information, its baseline and the surrogates' performance against the tolerance."""
    left, right = row = axes_for(axes, 1, 2)[0]
    curve, measure = explanation.curve, explanation.measure
    points = curve["tolerance"], curve["information"], curve.get("error")
    left.errorbar(*points, fmt="o-", color=BLUE, markersize=4, label="network")
    tolerance = explanation.maxent.tolerance
    left.plot(tolerance, explanation.information, "o", color=BLACK, zorder=3)
    if np.isfinite(baseline := explanation.baseline_information):
        error = explanation.baseline_error
        left.errorbar(tolerance, baseline, error, fmt="s", color=ORANGE, label="shuffled")
    left.legend(frameon=False, loc="upper left")
    left.set(ylabel="Information (nats a neuron)", ylim=(0, None))
    right.plot(curve["tolerance"], curve[measure], "o-", color=BLUE, markersize=4)
    right.axhline(explanation.scores["original"], color=BLACK, linewidth=0.8, label="original")
    right.set_ylabel(f"{label_of(measure)} of surrogates")
    right.legend(frameon=False)
    for ax in row:
        ax.set(xscale="log", xlabel="Tolerance", xlim=(1, curve["tolerance"].min() / 2))
    return row


def predicted_planes(explanation: "Explanation") -> list[tuple[str, str]]:
    """Choose the pairs of weights that the function shapes most, then those that deviate most."""
    pairs = explanation.structure[explanation.structure["second"] != ""]
    planes: list[tuple[str, str]] = []
    for column, wanted in (("forced", _PLANES // 2), ("z", _PLANES)):
        ranked = pairs.sort_values(column, key=abs, ascending=False)
        for plane in zip(ranked["first"], ranked["second"], strict=True):
            if len(planes) < wanted and plane not in planes:
                planes.append(plane)
    return planes


def plot_prediction(explanation: "Explanation", *, axes: AxesLike = None) -> AxesArray:
    """Plot the neurons of the network's low-rank core over their predicted distribution.

    The shaded regions hold 50%, 90% and 99% of the predicted neurons.
    """
    planes, core = predicted_planes(explanation), explanation.core
    row = axes_for(axes, 1, len(planes))[0]
    names = [name for part in core.weight_names() for name in part]
    layers = core.as_layer(), kept_neurons(explanation.maxent)
    own, predicted = (np.hstack([layer.incoming, layer.outgoing]) for layer in layers)
    own = own[np.random.default_rng(0).permutation(len(own))[:_MAX_POINTS]]
    for ax, plane in zip(row, planes, strict=True):
        columns = [names.index(name) for name in plane]
        _draw_regions(ax, predicted[:, columns], np.abs(own[:, columns]).max(0))
        size = float(np.clip(1500 / len(own), 1.5, 9))
        ax.scatter(*own[:, columns].T, s=size, color=BLACK, linewidths=0, alpha=0.8)
        ax.set(xlabel=plane[0], ylabel=plane[1], box_aspect=1)
    return row


def _draw_regions(ax: Axes, points: Floats, reach: Floats) -> None:
    ends = 1.1 * np.maximum(np.quantile(np.abs(points), 0.998, axis=0), reach)
    counts, edges = np.histogramdd(points, 64, [(-end, end) for end in ends])
    density = gaussian_filter(counts, 1.3)
    ordered = np.sort(density.ravel())
    levels = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), [0.01, 0.1, 0.5])]
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    for level in levels:
        ax.contourf(*centres, density.T, levels=[level, np.inf], colors=[SKY], alpha=0.3)


def example_panels(explanation: "Explanation") -> int:
    examples = explanation.examples
    return examples["trial"].nunique() if examples["step"].max() else 1


def plot_examples(explanation: "Explanation", *, axes: AxesLike = None) -> AxesArray:
    """Plot the first output on held-out trials: over time, or else against the target."""
    row, examples = axes_for(axes, 1, example_panels(explanation))[0], explanation.examples
    kinds = dict(list(examples.groupby("network", sort=False)))
    targets = kinds.pop("target")
    if not examples["step"].max():
        for kind, own in kinds.items():
            row[0].plot(targets["output"], own["output"], ".", color=COLOURS[kind], label=kind)
        row[0].axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        row[0].set_xlabel("Target")
    else:
        for trial, ax in enumerate(row):
            for kind, own in kinds.items():
                shown = own[own["trial"] == trial]
                ax.plot(shown["step"], shown["output"], color=COLOURS[kind], label=kind)
            wanted = targets[targets["trial"] == trial]
            ax.plot(wanted["step"], wanted["output"], "x", color=GREY, label="target", zorder=0)
            ax.set_xlabel("Step")
            if trial:
                ax.sharey(row[0])
    row[0].set_ylabel("Output")
    row[0].legend(frameon=False, fontsize="small")
    return row
