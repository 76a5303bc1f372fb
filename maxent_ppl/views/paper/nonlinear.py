"""Compare trained networks with the predictions of the paper's model and the non-linear one."""

import pandas as pd
from matplotlib.axes import Axes

from ..plots.style import BLACK, GREY, Style, label_of
from . import layout
from .layout import STATISTICS, DrawnFigure
from .studies import Studies

_MODELS: dict[str, tuple[str, Style]] = {
    "paper": ("The paper", {"marker": "o", "markersize": 3.5, "mfc": "none", "mew": 0.6}),
    "nonlinear": ("Non-linear", {"marker": "o", "markersize": 2.8, "mew": 0}),
}
_TRAINED: Style = {"color": GREY, "linewidth": 2.5}


def nonlinear(studies: Studies) -> DrawnFigure:
    figure, rows = layout.page([5, 5], [1.8, 1.8])
    tables = []
    for (couplings, *identities), K, letters in zip(rows, (2, 10), ("ABBBC", "DEEEF"), strict=True):
        table = _means(studies.predictions(K)).assign(contexts=K)
        tables.append(table.assign(panel=f"{letters[0]}-{letters[-1]}"))
        _draw_couplings(couplings, table)
        couplings.set_ylabel(f"$K$ = {K}")
        for ax, name in zip(identities, STATISTICS[1:], strict=True):
            _draw_identity(ax, table, name)
        identities[0].set_ylabel("Trained")
        layout.letter([couplings, *identities], letters, indent=18)
    keys = [layout.key(label, linestyle="", **style) for label, style in _MODELS.values()]
    layout.legend(figure, [*layout.population_keys(), *keys, layout.key("Trained", **_TRAINED)])
    return DrawnFigure(figure, pd.concat(tables))


def _means(networks: pd.DataFrame) -> pd.DataFrame:
    """Average over seeds, adding standard deviations and each model's largest single error."""
    groups = networks.drop(columns="seed").groupby(["variance", "population"])
    table = groups.mean().join(groups.std().add_suffix("_sd"))
    for model in _MODELS:
        for name in ("coupling", *STATISTICS):
            misses = (networks[name] - networks[f"{model}_{name}"]).abs()
            worst = misses.groupby([networks["variance"], networks["population"]]).max()
            table[f"{model}_{name}_worst_miss"] = worst
    return table.assign(seeds=groups.size()).reset_index()


def _draw_couplings(ax: Axes, table: pd.DataFrame) -> None:
    points = table.drop_duplicates("variance")
    ax.errorbar(
        points["variance"], points["coupling"], points["coupling_sd"], marker="_", **_TRAINED
    )
    for model, (_, style) in _MODELS.items():
        ax.plot(
            points["variance"], points[f"{model}_coupling"], " ", color=BLACK, zorder=3, **style
        )
    layout.log_axis(ax, "Initial variance", (0.5, 2, 5, 10))
    ax.set(title="Coupling E[$w D_c I_c$]", box_aspect=1)
    ax.locator_params(axis="y", nbins=4)


def _draw_identity(ax: Axes, table: pd.DataFrame, name: str) -> None:
    for model, (_, style) in _MODELS.items():
        predicted = table.assign(**{f"predicted_{name}": table[f"{model}_{name}"]})
        layout.dots(ax, predicted, name, **style)
    layout.diagonal(ax)
    ax.set(title=label_of(name), xlabel="Predicted")
