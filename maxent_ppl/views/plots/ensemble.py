"""Plots of an `Ensemble`."""

import numpy as np
from scipy.special import softmax

from maxent_ppl.nulls.ensemble.applied import reading_of
from maxent_ppl.nulls.ensemble.distribution import Ensemble
from maxent_ppl.nulls.ensemble.earlier import statistics_by_chain
from maxent_ppl.nulls.ensemble.p_values import pooled
from maxent_ppl.nulls.ensemble.performance import DRAWN, NO_TASK, ORIGINAL
from maxent_ppl.support.errors import InputError

from .style import BLACK, BLUE, GREY, VERMILLION, axes_for
from .text import names_as_text
from .verdicts import AxesLike, draw_rows, rows_size

_COLOURS = {ORIGINAL: VERMILLION, DRAWN: BLUE, NO_TASK: GREY}
_SHOWN_NEURONS = 120

_Panel = tuple[dict[str, np.ndarray], np.ndarray, str]  # each kind's curve, the targets, a name


def main_array(ensemble: Ensemble) -> str:
    """The largest recurrent matrix, or else the largest array."""
    arrays, roles = ensemble.examples()[ORIGINAL], ensemble.settings["roles"]
    kinds = {name: roles.get(name, ["other"])[0] for name in arrays}
    return max(arrays, key=lambda name: (kinds[name] in ("recurrent", "left"), arrays[name].size))


@names_as_text
def plot_draws(ensemble: Ensemble, name: str | None = None, *, axes: AxesLike = None) -> np.ndarray:
    """One array of the original, of two draws and of a network with no task, on one scale.

    Args:
        name: The array; by default the recurrent matrix as it is applied, which may be m nᵀ.
    """
    examples = ensemble.examples()
    chosen = main_array(ensemble) if name is None else name
    reading = (
        None if name or not ensemble.network else reading_of(ensemble.network, ensemble.trials)
    )
    if reading and "recurrent" in reading.places:
        chosen, examples = "recurrent", {k: reading.matrices(x) for k, x in examples.items()}
    if chosen not in examples[ORIGINAL]:
        raise InputError(f"There is no array {chosen!r}. Choose from {list(examples[ORIGINAL])}.")

    def matrix(arrays: dict[str, np.ndarray]) -> np.ndarray:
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


@names_as_text
def plot_nulls(ensemble: Ensemble, *, axes: AxesLike = None) -> np.ndarray:
    """The verdicts: no task, the ensemble, the network and the controls, in every statistic.

    Each row has its statistic's own scale, whose ends are written beside it.
    """
    table = ensemble.statistics
    [ax] = row = axes_for(axes, panel=rows_size(len(table)))[0]
    draw_rows(ax, table, pooled(statistics_by_chain(ensemble.fit, table.index)), by_verdict=True)
    return row


def plot_curve(ensemble: Ensemble, *, axes: AxesLike = None) -> np.ndarray:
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


def plot_outputs(ensemble: Ensemble, *, axes: AxesLike = None) -> np.ndarray:
    """The original, a draw and a network with no task, on the first held-out trials.

    For labels it shows probabilities: over time, that of the right label.
    """
    row = axes_for(axes, 1, output_panels(ensemble))[0]
    trials = ensemble.trials[ensemble.held_out] if ensemble.held_out.any() else ensemble.trials
    first = ensemble.outputs[ORIGINAL]
    in_time, single = first.ndim == 3, first.shape[1:] == (1,)
    for trial, ax in enumerate(row):
        rows = slice(len(first)) if single else trial
        outputs = {kind: values[rows] for kind, values in ensemble.outputs.items()}
        if trials.labels is None:
            assert trials.targets is not None
            shown, wanted, name = _values(outputs, trials.targets[rows], in_time)
        else:
            shown, wanted, name = _probabilities(outputs, trials.labels[rows], in_time)
        steps = None if trials.lengths is None or not in_time else trials.lengths[trial]
        for kind in (NO_TASK, ORIGINAL, DRAWN):
            style = {"color": _COLOURS[kind], "lw": 1.2, "ms": 4, "label": kind}
            ax.plot(shown[kind][:steps], "-" if in_time else "o", **style)
        where = np.arange(len(shown[ORIGINAL]))[:steps][-len(wanted) :]  # one target is the last's
        style = {"color": BLACK, "ms": 2 + 6 * (len(where) < 20), "label": "target"}
        ax.plot(where, wanted[: len(where)], "." if in_time else "_", **style)
        ends = np.r_[shown[ORIGINAL], shown[DRAWN], wanted]
        margin = 0.3 * (np.nanmax(ends) - np.nanmin(ends)) or 1.0
        limits = np.nanmin(ends) - margin, np.nanmax(ends) + margin
        ax.set_ylim(*(limits if trials.labels is None else (-0.05, 1.05)))
        ax.set(xlabel="Trial" if single else "Step" if in_time else "Output", ylabel=name)
        ax.xaxis.get_major_locator().set_params(integer=True)
    row[-1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return row


def _values(outputs: dict[str, np.ndarray], targets: np.ndarray, in_time: bool) -> _Panel:
    """Over time, of the output whose targets are largest."""
    if not in_time:
        return {kind: values.ravel() for kind, values in outputs.items()}, targets.ravel(), "Value"
    targets = np.atleast_2d(targets)
    unit = int(np.nansum(np.abs(targets), 0).argmax())
    shown = {kind: values[:, unit] for kind, values in outputs.items()}
    return shown, targets[:, unit], f"Output {unit + 1}"


def _probabilities(logits: dict[str, np.ndarray], labels: np.ndarray, in_time: bool) -> _Panel:
    """A single logit is the log-odds of label 1."""
    if (count := logits[ORIGINAL].shape[-1]) == 1:
        logits = {kind: np.concatenate([np.zeros_like(x), x], -1) for kind, x in logits.items()}
    with np.errstate(invalid="ignore"):  # a network with no task may overflow
        chances = {kind: softmax(values, -1) for kind, values in logits.items()}
    if count > 1 and not in_time:
        return chances, np.arange(count) == labels, "Probability"
    scored = np.where(labels >= 0, 1, np.nan)
    shown = {kind: scored * p[np.arange(len(p)), labels.clip(0)] for kind, p in chances.items()}
    return shown, np.atleast_1d(scored), "P(right label)"
