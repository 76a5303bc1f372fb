"""Figures of gradient descent and the Bayesian posterior against maximum entropy."""

import numpy as np
import pandas as pd

from maxent_ppl.support.types import Forwarded

from ..plots.style import BLACK, GREY, VERMILLION, label_of
from . import layout
from .exact import curves
from .layout import STATISTICS, DrawnFigure
from .studies import Studies

_METHODS: dict[str, tuple[str, dict[str, Forwarded]]] = {
    "train": ("Gradient descent", {"marker": "o", "markersize": 2.5}),
    "posterior": ("Bayes", {"marker": "s", "markersize": 4, "mfc": "none", "mew": 0.7}),
}
_MATCHES = {"task": "At the task's coupling", "realised": "At the realised coupling"}


def gradient_descent(studies: Studies) -> DrawnFigure:
    figure, (samples, row, *identities) = layout.page([6, 5, 4, 4], [1.4, 1.65, 1.9, 1.9])
    title = r"$K$ = 2, $\sigma_\mathrm{{init}}^2$ = {}".format
    neurons = layout.scatter_row(samples, {title(v): studies.network(2, v) for v in (2, 5)})
    means = {K: studies.means("train", K, "task") for K in (2, 10)}
    layout.population_curves(row, means[2], marker="o", markersize=2.5, linewidth=0.8)
    layout.statistic_axes(row, layout.REALISED_SCALE)
    row[0].set_ylabel("Trained, $K$ = 2")
    layout.letter(row, "CDDDE")
    tables = [means[2].assign(panel="C-G"), means[10].assign(panel="H-I")]
    for axes, K, table, letters in zip(identities, means, tables, ("FFFG", "HHHI"), strict=True):
        for ax, name in zip(axes, STATISTICS[1:], strict=True):
            table[f"pooled_slope_{name}"] = slope = layout.identity(ax, table, name)
            layout.note(ax, f"slope {slope:.2f}")
            ax.set_title(label_of(name))
        axes[0].set_ylabel(f"Trained, $K$ = {K}")
        layout.letter(axes, letters)
    layout.legend(figure, layout.population_keys(lines=True))
    return DrawnFigure(figure, pd.concat(tables), neurons)


def methods(studies: Studies) -> DrawnFigure:
    figure, (row, identities) = layout.page([5, 5], [1.75, 1.7])
    tables = [curves(2, np.geomspace(1.5, 22, 41)).assign(method="maxent", panel="A-C")]
    layout.population_curves(row, tables[0], linewidth=0.8)
    keys = [*layout.population_keys(), layout.key("Maximum entropy", linewidth=0.8)]
    for method, (label, style) in _METHODS.items():
        tables.append(studies.means(method, 2, "realised").assign(panel="A-F"))
        layout.population_curves(row, tables[-1], linestyle="", **style)
        for ax, name in zip(identities, STATISTICS, strict=True):
            layout.identity(ax, tables[-1], name, **style)
            ax.set(title=label_of(name), xlabel="Maximum entropy at\nthe realised coupling")
        keys.append(layout.key(label, linestyle="", **style))
    layout.statistic_axes(row, layout.REALISED_SCALE)
    row[0].set_ylabel("$K$ = 2")
    identities[0].set_ylabel("Observed")
    layout.letter(row, "ABBBC")
    layout.letter(identities, "DEEEF")
    layout.legend(figure, keys)
    return DrawnFigure(figure, pd.concat(tables))


def matching(studies: Studies) -> DrawnFigure:
    figure, (row,) = layout.page([4], [1.95])
    *identities, couplings, slopes = row
    tables, keys = [], layout.population_keys()
    for K, colour in ((2, BLACK), (10, VERMILLION)):
        for ax, match, face in zip(identities, _MATCHES, ("white", colour), strict=True):
            table = studies.means("train", K, match).assign(panel="A-D" if K == 10 else "C-D")
            if K == 10:
                table["pooled_slope_corr_w_I1"] = slope = layout.identity(ax, table, "corr_w_I1")
                layout.note(ax, f"slope {slope:.2f}")
                ax.set(title=_MATCHES[match], ylabel="Trained Corr($w$, $I_1$), $K$ = 10")
            tables.append(table)
            points = table.drop_duplicates("variance")
            style = {"color": colour, "marker": "D", "linewidth": 0.8, "mew": 0.7}
            scale = points["weight_scale"]
            slopes.errorbar(scale, points["slope"], points["slope_sd"], mfc=face, **style)
        couplings.errorbar(scale, points["coupling"], points["coupling_sd"], **style)
        keys.append(layout.key(f"$K$ = {K}", **style))
    for ax, label in (
        (couplings, "Realised E[$w D_c I_c$]"),
        (slopes, "Slope of Corr($w$, $I_a$)"),
    ):
        ax.axhline(1, color=GREY, linewidth=0.6, linestyle="--", zorder=0)
        ax.set(ylabel=label, box_aspect=1)
        layout.log_axis(ax, layout.REALISED_SCALE, (2, 5, 10, 20))
    faces = [
        layout.key(m, marker="D", linestyle="", mew=0.7, mfc=f)
        for m, f in zip(_MATCHES, ("white", BLACK), strict=True)
    ]
    slopes.legend(handles=faces, loc="center right", handletextpad=0, borderaxespad=0)
    layout.letter(row, "ABCD", indent=30)
    layout.legend(figure, keys)
    return DrawnFigure(figure, pd.concat(tables))
