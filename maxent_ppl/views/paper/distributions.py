"""Figures of the maximum-entropy distribution itself."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from maxent_ppl.analysis.sweeps.work import GROUPING
from maxent_ppl.networks.populations import PopulationMoments
from maxent_ppl.nulls.linear.distribution import MaxEnt
from maxent_ppl.nulls.linear.solve import min_variance, solve
from maxent_ppl.tasks.task import input_selection

from ..plots.style import GREY, SERIES_COLOURS, label_of
from ..plots.weights import plot_ellipses
from . import layout
from .exact import curves, large_k_curves, maxent_table
from .layout import LARGE_K, LARGE_K_LABEL, STATISTICS, DrawnFigure

_COMPARED_CONTEXTS = (2, 3, 5, 10)
_CELLS = 51


def binary(contexts: int) -> DrawnFigure:
    figure, (samples, ellipses, row) = layout.page([6, 6, 5], [1.35, 1.35, 1.6])
    shown = {rf"$\sigma^2$ = {v}": solve(input_selection(contexts), v) for v in (2, 5)}
    neurons = layout.scatter_row(samples, {t: m.sample(5000, seed=0) for t, m in shown.items()})
    tables = []
    for panel, axes, (title, maxent) in zip(
        "CD", ellipses.reshape(2, 3), shown.items(), strict=True
    ):
        plot_ellipses(maxent, axes=axes, legend=False)
        axes[1].set_title(title)
        for ax in axes:  # at this size a halo would hide the ellipse beneath
            for ellipse, label in zip(ax.patches, GROUPING.labels, strict=True):
                ellipse.set(linestyle=layout.population_line(label)["linestyle"], path_effects=[])
                ellipse.set_linewidth(0.9)
        variances = np.einsum("pii->ip", maxent.population_moments().covariance)
        layout.square(axes, 2.25 * np.sqrt(variances.max()))
        spreads = dict(zip(("var_w", "var_I1", "var_I2"), variances, strict=True))
        tables.append(maxent_table(maxent).assign(panel=panel, **spreads))
    layout.letter(ellipses, "CCCDDD")

    scales, keys = np.geomspace(2, 20, 41), layout.population_keys(lines=True)
    tables.append(curves(contexts, scales).assign(panel="E-G"))
    layout.population_curves(row, tables[-1])
    if contexts > 2:
        tables.append(large_k_curves(scales).assign(panel="E-G"))
        for ax, name in zip(row, STATISTICS, strict=True):
            limits = tables[-1].pivot(index="weight_scale", columns="population", values=name)
            ax.plot(limits.round(12).T.drop_duplicates().T, **LARGE_K)
        keys.append(layout.key(LARGE_K_LABEL, **LARGE_K))
    layout.statistic_axes(row, layout.WEIGHT_SCALE)
    layout.letter(row, "EFFFG")
    layout.legend(figure, keys)
    return DrawnFigure(figure, pd.concat(tables), neurons)


def continuous() -> DrawnFigure:
    figure = Figure((layout.WIDTH, 3.6), layout="constrained")
    grid = figure.subplots(2, 5, sharex=True, sharey=True)
    maps = {v: _over_gains(solve(input_selection(2), v, "continuous")) for v in (4, 10)}
    numbers = pd.concat(
        t.assign(panel=p) for p, t in zip(("A-C", "D-F"), maps.values(), strict=True)
    )
    gains, plain = np.linspace(0, 1, _CELLS), StrMethodFormatter("{x:g}")
    for column, name in zip(grid.T, ["density", *STATISTICS[1:]], strict=True):
        signed = name != "density"
        reach = np.ceil(5 * numbers[name].abs().max()) / 5
        norm = CenteredNorm(0, reach) if signed else LogNorm(numbers[name].min(), reach)
        look = {"norm": norm, "cmap": "RdBu_r" if signed else "Greys", "rasterized": True}
        for ax, table in zip(column, maps.values(), strict=True):
            values = table.pivot(index="D2", columns="D1", values=name).to_numpy()
            mesh = ax.pcolormesh(gains, gains, values, shading="gouraud", **look)
            ax.set(aspect=1, xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_formatter(plain)
        column[0].set_title(label_of(name) if signed else "Density $p_D$")
        column[1].set_xlabel("$D_1$")
        bar = figure.colorbar(
            mesh, ax=column, location="bottom", shrink=0.8, pad=0.02, format=plain
        )
        bar.set_ticks([-reach, 0, reach] if signed else [1, 2, 4])
        bar.minorticks_off()
    for row, variance, letters in zip(grid, maps, ("ABBBC", "DEEEF"), strict=True):
        row[0].set_ylabel(f"$\\sigma^2$ = {variance}\n$D_2$")
        layout.letter(row, letters, indent=8)
    return DrawnFigure(figure, numbers)


def _over_gains(maxent: MaxEnt) -> pd.DataFrame:
    D = np.indices((_CELLS, _CELLS)).reshape(2, -1).T / (_CELLS - 1)
    covariance = maxent.covariance(D)
    # p(D) = p(0, 0, D) / p(0, 0 | D), and the second is a Gaussian's peak.
    density = np.exp(maxent.log_prob(0, [0, 0], D)) * np.linalg.det(2 * np.pi * covariance) ** 0.5
    total = covariance[:, 1, 1] + covariance[:, 2, 2]
    statistics = PopulationMoments(GROUPING, 2, density, covariance, total).statistics()
    table = pd.DataFrame({"weight_scale": maxent.variance, "D1": D[:, 0], "D2": D[:, 1]})
    return table.assign(**statistics).rename(columns={"fraction": "density"})


def binary_against_continuous() -> DrawnFigure:
    figure, rows = layout.page([5, 5], [1.7, 1.7])
    styles = {K: {"color": c} for K, c in zip(_COMPARED_CONTEXTS, SERIES_COLOURS, strict=True)}
    for binary_axes, continuous_axes in zip(*rows, strict=True):
        continuous_axes.sharey(binary_axes)
    scales, tables = np.geomspace(2, 50, 29), []
    for row, gains, letters in zip(rows, ("binary", "continuous"), ("ABBBC", "DEEEF"), strict=True):
        parts = [curves(K, _allowed(scales, K, gains), gains, by=(0,)) for K in _COMPARED_CONTEXTS]
        # With continuous gains, there is no limit K → ∞ at a fixed scale. The large-K formula gives
        # a valid covariance only above √12.
        smallest = 0 if gains == "binary" else 12**0.5
        parts.append(large_k_curves(scales[scales > smallest], gains, by=(0,)))
        tables.append(pd.concat(parts).assign(panel=f"{letters[0]}-{letters[-1]}"))
        for (K, population), points in tables[-1].groupby(["contexts", "population"]):
            style = {"linestyle": "-" if population == "(1)" else "--", **styles.get(K, LARGE_K)}
            for ax, name in zip(row, STATISTICS, strict=True):
                ax.plot(points["weight_scale"], points[name], **style)
        layout.statistic_axes(row, layout.WEIGHT_SCALE, (2, 5, 10, 20, 50))
        row[0].set_ylabel(f"{gains.capitalize()} gains")
        layout.letter(row, letters)
    keys = [layout.key(f"$K$ = {K}", **styles[K]) for K in _COMPARED_CONTEXTS]
    keys += [layout.key(LARGE_K_LABEL, **LARGE_K), layout.key("$D_1$ > 1/2", color=GREY)]
    layout.legend(figure, [*keys, layout.key("$D_1$ < 1/2", color=GREY, linestyle="--")])
    return DrawnFigure(figure, pd.concat(tables))


def _allowed(
    scales: Float[np.ndarray, " scales"], contexts: int, gains: str
) -> Float[np.ndarray, " allowed"]:
    """Clip the scales, so that each curve starts just above its smallest feasible variance."""
    return np.unique(np.maximum(scales, 1.02 * min_variance(input_selection(contexts), gains)))
