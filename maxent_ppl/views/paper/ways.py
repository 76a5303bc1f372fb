"""Which ways of learning end at maximum entropy."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from maxent_ppl.analysis.learning.cases import CASES, Case
from maxent_ppl.analysis.learning.ways import ADAM, DESCENT, WAYS

from ..plots.style import BLACK, BLUE, GREEN, GREY, ORANGE, VERMILLION, label_of
from . import layout
from .layout import DrawnFigure
from .studies import Studies

_CONTROLS = ("untrained", "posterior")
_KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "trained": ("Trained", {"color": VERMILLION, "marker": "o"}),
    "ensemble": ("Ensemble", {"color": BLUE, "marker": "s"}),
    "no task": ("No task", {"color": GREY, "marker": "^"}),
    "non-linear": ("Non-linear, infinite width", {"color": GREEN, "linestyle": "--"}),
    "paper": ("The paper's model", {"color": ORANGE, "linestyle": ":"}),
}
_SPECIALISATION = {"corr_I1_I2": label_of("corr_I1_I2"), "selectivity": "Selectivity"}
_LADDERS = {"flip-flop": "Bits", "selection": "Contexts"}


def ways(studies: Studies) -> DrawnFigure:
    table = studies.learning()
    figure, (tests, middle, *ladders) = layout.page([4, 3, 3, 3], [2.4, 1.7, 1.4, 1.4])
    for ax, case in zip(tests, CASES, strict=True):
        _draw_tests(ax, _of_case(table, "test", case), case)
    tests[0].set_yticklabels(WAYS)
    _draw_predictions(middle[0], table)
    for ax, name in zip(middle[1:], _SPECIALISATION, strict=True):
        _draw_widths(ax, table.query("question == 'width'"), name)
    for row, (task, label) in zip(ladders, _LADDERS.items(), strict=True):
        _draw_ladder(
            row, table[(table["question"] == "difficulty") & (table["task"] == task)], label
        )
    layout.letter(tests, "AAAA", indent=10)
    for row, letters in zip((middle, *ladders), ("BCC", "DDD", "EEE"), strict=True):
        layout.letter(row, letters)
    keys = [layout.key(label, **style) for label, style in _KINDS.values()]
    layout.legend(figure, keys)
    panels = {"test": "A", "prediction": "B", "width": "C", "difficulty": "D-E"}
    return DrawnFigure(figure, table.assign(panel=table["question"].map(panels)))


def _of_case(table: pd.DataFrame, question: str, case: Case) -> pd.DataFrame:
    own = (table["task"] == case.task) & (table["size"] == case.size)
    return table[own & (table["question"] == question)]


def _rows(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    return table[table["measure"] == measure]


def _draw_tests(ax: Axes, table: pd.DataFrame, case: Case) -> None:
    """Bars are the share rejected, and the numbers the departure; starred if a run was not ok."""
    rejected, departure, ok = (
        _rows(table, name).set_index("way")["value"].reindex(WAYS).astype(float)
        for name in ("rejected", "departure", "ok")
    )
    places = np.arange(len(WAYS))
    ax.barh(places, rejected, color=[GREY if way in _CONTROLS else VERMILLION for way in WAYS])
    for place, (way, size) in enumerate(departure.items()):
        doubt = "*" if ok[way] < 1 and way != "untrained" else ""  # which fails its trials
        ax.text(1.05, place, "" if np.isnan(size) else f"{size:.1f}{doubt}", va="center")
    ax.axvline(0.05, color=BLACK, linewidth=0.6, linestyle="--")
    ax.set(xlim=(0, 1.3), ylim=(len(WAYS) - 0.4, -0.6), xticks=[0, 0.5, 1])
    ax.set_yticks(places, [""] * len(WAYS))
    ax.set(title=case.label.capitalize(), xlabel="Rejected; departure")


def _draw_predictions(ax: Axes, table: pd.DataFrame) -> None:
    styles = {"task": _KINDS["ensemble"][1], "no task": _KINDS["no task"][1]}
    for place, case in enumerate(CASES):
        own = _of_case(table, "prediction", case)
        for kind, style in styles.items():
            rows = _rows(own, f"miss, {kind}")
            shifts = rows["way"].map({DESCENT: -0.13, ADAM: 0.13}).astype(float)
            _points(ax, place + shifts, rows, linestyle="", **style)
    ax.set_xticks(range(len(CASES)), ["$K$ = 2", "$K$ = 10", "Flip-flop", "Decision"])
    ax.set(xlim=(-0.5, len(CASES) - 0.5), ylim=(0, None), xlabel="Descent (left) and Adam (right)")
    ax.set_title("Miss of the trained statistics")


def _points(ax: Axes, x: pd.Series, rows: pd.DataFrame, **style: Any) -> None:
    values, errors = (rows[name].to_numpy(float) for name in ("value", "error"))
    ax.errorbar(x.to_numpy(float), values, errors, elinewidth=0.7, **style)


def _draw_widths(ax: Axes, table: pd.DataFrame, name: str) -> None:
    for kind, (_, style) in _KINDS.items():
        rows = _rows(table, f"{name}, {kind}")
        if "marker" in style:
            _points(ax, rows["neurons"], rows, **style)
        elif len(rows):
            ax.axhline(rows["value"].iloc[-1], **style)
    layout.log_axis(ax, "Neurons", (64, 256, 1024))
    ax.set_title(f"{_SPECIALISATION[name]} of specialised neurons")


def _draw_ladder(row: Any, table: pd.DataFrame, label: str) -> None:
    nats = _rows(table, "information")
    _points(row[0], nats["size"], nats, **_KINDS["ensemble"][1])
    for ax, name in zip(row[1:], ("activity", "relative"), strict=True):
        for kind in ("no task", "trained", "ensemble"):
            rows = _rows(table, f"{name}, {kind}")
            _points(ax, rows["size"], rows, **_KINDS[kind][1])
    titles = (
        "Information (nats)",
        "Angle between activities (°)",
        "Relative distance between weights",
    )
    for ax, title in zip(row, titles, strict=True):
        ax.set(title=title, xlabel=label, xticks=nats["size"].to_numpy(float))
