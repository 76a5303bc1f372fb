"""Plots of an `Ensemble`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.nulls.ensemble.distribution import Ensemble
from maxent_ppl.nulls.ensemble.performance import DRAWN, NO_TASK, ORIGINAL
from maxent_ppl.nulls.ensemble.verdict import SIGNIFICANT
from maxent_ppl.support.errors import InputError

from .style import BLACK, BLUE, GREY, SKY, VERMILLION, axes_for

_COLOURS = {ORIGINAL: VERMILLION, DRAWN: BLUE, NO_TASK: GREY}
_SHOWN_NEURONS = 120
_REACH = 12  # standard deviations, past which a marker stands at the edge


def main_array(ensemble: Ensemble) -> str:
    """The largest recurrent matrix, or else the largest array."""
    arrays, roles = ensemble.examples()[ORIGINAL], ensemble.settings["roles"]
    kinds = {name: roles.get(name, ["other"])[0] for name in arrays}
    return max(arrays, key=lambda name: (kinds[name] in ("recurrent", "left"), arrays[name].size))


def plot_draws(ensemble: Ensemble, name: str | None = None, *, axes: Any = None) -> NDArray[Any]:
    """One array of the original, of two draws and of a network with no task, on one scale.

    Args:
        name: The array; by default the recurrent matrix, which at low rank is m nᵀ.
    """
    examples = ensemble.examples()
    chosen = main_array(ensemble) if name is None else name
    if chosen not in examples[ORIGINAL]:
        raise InputError(f"There is no array {chosen!r}. Choose from {list(examples[ORIGINAL])}.")

    def matrix(arrays: dict[str, Any]) -> NDArray[Any]:
        array = np.atleast_1d(np.asarray(arrays[chosen], float))
        array = array.reshape(len(array), -1)
        if name is None and chosen == "m" and "n" in arrays:
            n = arrays["n"].reshape(array.shape)
            return array[:_SHOWN_NEURONS] @ n[:_SHOWN_NEURONS].T
        return array[: 4 * _SHOWN_NEURONS, : 8 * _SHOWN_NEURONS]

    row = axes_for(axes, 1, len(examples), (2.6, 2.8))[0]
    limit = 3 * np.sqrt(np.mean(matrix(examples[ORIGINAL]) ** 2)) or 1.0
    for ax, (label, arrays) in zip(row, examples.items(), strict=True):
        style = {"cmap": "RdBu_r", "aspect": "auto", "interpolation": "nearest"}
        image = ax.imshow(matrix(arrays), vmin=-limit, vmax=limit, **style)
        ax.set(title=label.capitalize(), xticks=[], yticks=[])
        ax.spines[:].set_visible(False)
    label = "m nᵀ" if name is None and chosen == "m" else chosen
    row[-1].figure.colorbar(image, ax=list(row), label=label, shrink=0.8)
    return row


def plot_nulls(ensemble: Ensemble, *, axes: Any = None) -> NDArray[Any]:
    """Each statistic of the original and with no task, over its values in the draws."""
    table, posterior = ensemble.statistics, ensemble.fit["posterior"]
    [ax] = row = axes_for(axes, panel=(7.5, 1.2 + 0.22 * len(table)))[0]
    heights, rng = -np.arange(len(table)), np.random.default_rng(0)
    series = [values.values.ravel() for values in posterior.data_vars.values()][1:]
    for height, drawn, (_, one) in zip(heights, series, table.iterrows(), strict=True):
        scattered = height + rng.uniform(-0.25, 0.25, len(drawn))
        ax.plot((drawn - one["mean"]) / one["sd"], scattered, ".", color=SKY, markersize=2)
    ax.plot([], [], ".", color=SKY, label="draws")
    bare = (table["no_task"] - table["mean"]) / table["sd"]
    ax.plot(bare.clip(-_REACH, _REACH), heights, "|", color=BLACK, markersize=9, label=NO_TASK)
    z, stands_out = table["z"].clip(-_REACH, _REACH), table["p_value"] <= SIGNIFICANT
    for shown, face, label in ((~stands_out, "none", ""), (stands_out, VERMILLION, ", p ≤ 0.05")):
        style = {"color": VERMILLION, "markerfacecolor": face, "markersize": 5}
        ax.plot(z[shown], heights[shown], "o", label=ORIGINAL + label, **style)
    ax.set_yticks(heights, table.index, fontsize=8)
    ax.set(xlabel=f"Standard deviations from the draws' mean, up to {_REACH}")
    ax.set_ylim(-len(table), 1)
    ax.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), fontsize=8)
    return row


def plot_curve(ensemble: Ensemble, *, axes: Any = None) -> NDArray[Any]:
    """The information against the level, between its estimates by heating and by cooling."""
    [ax] = row = axes_for(axes, panel=(4.5, 3))[0]
    curve = ensemble.curve
    ax.plot(curve["level"], curve["information"], color=BLUE)
    finite = np.isfinite(ensemble.information_error)
    for column, style in (("by_cooling", "--"), ("by_heating", ":")):
        ax.plot(curve["level"], curve[column], style, color=GREY, label=column.replace("_", " "))
    error = ensemble.information_error if finite else None
    ax.errorbar(ensemble.level, ensemble.information, error, fmt="o", color=BLACK)
    top = 2 * ensemble.information if np.isinf(ensemble.information_error) else None
    ax.set(xscale="log", xlabel="Level (mean loss)", ylabel="Information (nats)", ylim=(0, top))
    ax.invert_xaxis()
    ax.legend(frameon=False)
    return row


def output_panels(ensemble: Ensemble) -> int:
    outputs = ensemble.outputs[ORIGINAL]
    return len(outputs) if outputs.ndim == 3 or outputs[0].size > 1 else 1


def plot_outputs(ensemble: Ensemble, *, axes: Any = None) -> NDArray[Any]:
    """The original, a draw and a network with no task, on the first held-out trials."""
    row = axes_for(axes, 1, output_panels(ensemble))[0]
    trials = ensemble.trials[ensemble.held_out] if ensemble.held_out.any() else ensemble.trials
    outputs = ensemble.outputs
    assert trials.targets is not None
    targets = trials.targets[: len(outputs[ORIGINAL])]
    in_time, single = outputs[ORIGINAL].ndim == 3, outputs[ORIGINAL][0].size == 1
    for trial, ax in enumerate(row):
        unit = int(
            np.nan_to_num(np.abs(targets[trial])).reshape(-1, targets.shape[-1]).sum(0).argmax()
        )
        unit = min(unit, outputs[ORIGINAL].shape[-1] - 1)

        def shown(values: NDArray[Any], trial: int = trial, unit: int = unit) -> NDArray[Any]:
            return (
                values.ravel() if single else values[trial, ..., unit] if in_time else values[trial]
            )

        for kind in (NO_TASK, ORIGINAL, DRAWN):
            style = "-" if in_time else "o"
            ax.plot(shown(outputs[kind]), style, color=_COLOURS[kind], lw=1.2, ms=4, label=kind)
        wanted = np.atleast_1d(shown(targets))
        if trials.labels is None:
            last = (
                outputs[ORIGINAL].shape[1] - 1
                if trials.lengths is None
                else trials.lengths[trial] - 1
            )
            where = [last] if in_time and targets.ndim == 2 else np.arange(len(wanted))
            ax.plot(
                where,
                wanted,
                "_" if not in_time else ".",
                color=BLACK,
                ms=2 + 6 * (len(wanted) < 20),
                label="target",
            )
        ends = np.r_[shown(outputs[ORIGINAL]), shown(outputs[DRAWN]), wanted]
        margin = 0.3 * (np.nanmax(ends) - np.nanmin(ends)) or 1.0
        ax.set_ylim(np.nanmin(ends) - margin, np.nanmax(ends) + margin)
        ax.set(xlabel="Trial" if single else "Step" if in_time else "Output")
        ax.set(ylabel=f"Output {unit + 1}" if in_time else "Value")
        ax.xaxis.get_major_locator().set_params(integer=True)
    row[-1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return row
