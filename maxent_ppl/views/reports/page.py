"""The parts of a report, and their HTML. The template escapes all text."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import jinja2
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from maxent_ppl import __version__
from maxent_ppl.support.formatting import cell
from maxent_ppl.support.results import Assessed, Displayed

from ..plots.text import escape_names

#: A two-dimensional array of Matplotlib axes.
AxesGrid: TypeAlias = np.ndarray

_DPI = 110


@dataclass(frozen=True)
class Verdict:
    """A box at the top of the page. Its `lines` are bullets, or with `prose` one paragraph."""

    status: Literal["good", "bad", "neutral"]
    headline: str
    lines: Sequence[str] = ()
    prose: bool = False


@dataclass(frozen=True)
class Picture:
    """An image, whose `png` is in base64."""

    png: str
    caption: str


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str


@dataclass(frozen=True)
class Section:
    """A `folded` section shows only its title until the reader opens it."""

    title: str
    parts: Sequence[str | Picture | Table]
    folded: bool = False


@dataclass(frozen=True)
class Page:
    title: str
    verdicts: Sequence[Verdict]
    sections: Sequence[Section]

    def html(self) -> bytes:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True
        )
        template = environment.get_template("page.html")
        return template.render(page=self, version=__version__).encode(errors="replace")


def picture(
    draw: Callable[[AxesGrid], object],
    caption: str,
    columns: int = 1,
    size: tuple[float, float] | None = None,
    rows: int = 1,
) -> Picture:
    """Let `draw` fill a grid of axes. Pyplot is not involved, so no window or cell shows it."""
    figure = Figure(figsize=size or (2.7 * columns + 1, 2.8 * rows), dpi=_DPI, layout="constrained")
    draw(figure.subplots(rows, columns, squeeze=False))
    escape_names(figure.axes)
    file = io.BytesIO()
    # `savefig` would draw the figure twice, the first time only to lay it out.
    FigureCanvasAgg(figure).print_png(file, metadata={"Software": None})
    return Picture(base64.b64encode(file.getvalue()).decode(), caption)


def table(frame: pd.DataFrame, caption: str = "", most: int = 60) -> Table:
    """The first `most` rows of a data frame, with its index if that has a name."""
    if any(frame.index.names):
        frame = frame.reset_index()
    if len(frame) > most:
        caption += f" The first {most} of {len(frame):,} rows."
    rows = [list(map(cell, row)) for row in frame.head(most).itertuples(index=False)]
    return Table([str(name) for name in frame.columns], rows, caption)


def facts(values: Mapping[str, object], caption: str = "") -> Table:
    """A table of names and values, without a header."""
    rows = [[name.replace("_", " "), cell(value, digits=7)] for name, value in values.items()]
    return Table([], rows, caption)


def verdicts_of(result: Assessed, headline: str = "In brief", *, prefix: str = "") -> list[Verdict]:
    """The boxes at the top of a result's page: its problems, what it found, and its notes.

    Args:
        prefix: Starts every headline, to tell apart several results on one page.
    """
    boxes = [
        Verdict("bad", f"{prefix}Not ok: do not quote this yet", result.problems),
        Verdict("neutral", prefix + headline, result.sentences, prose=True),
        Verdict("neutral", f"{prefix}Before you quote this", result.notes),
    ]
    return [box for box in boxes if box.lines]


def summary_page(result: Displayed) -> Page:
    """What a notebook shows, for a result that has no page of its own."""
    title, sentences, values, frame, caption = result._summary()
    parts = [facts(values)] if values else []
    if frame is not None:
        parts.append(table(frame, caption))
    sections = [Section("Summary", parts)] if parts else []
    if isinstance(result, Assessed):
        return Page(result._title, verdicts_of(result), sections)
    return Page(type(result).__name__, [Verdict("neutral", title, sentences)], sections)
