"""Keep users' names as plain text, where Matplotlib would typeset whatever is between $ signs."""

import re
from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.category import StrCategoryFormatter
from matplotlib.ticker import FixedFormatter, FuncFormatter

Arguments = ParamSpec("Arguments")
Drawn = TypeVar("Drawn")

_OUR_SYMBOLS = re.compile(r"\$(w|[ID]_\{\d+\})\$")  # what `label_of` typesets
_DOLLAR = re.compile(r"(?<!\\)\$")


def names_as_text(plot: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Decorate a plot that shows names of arrays or statistics, and returns its axes."""

    @wraps(plot)
    def escaping(*arguments: Arguments.args, **options: Arguments.kwargs) -> Drawn:
        drawn = plot(*arguments, **options)
        escape_names(np.array(drawn, dtype=object).flat)
        return drawn

    return escaping


def escape_names(axes: Iterable[Axes]) -> None:
    """Escape the titles, labels, legends, annotations, ticks and colour bars of these axes."""
    for ax in axes:
        texts = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        if legend := ax.get_legend():
            texts += [legend.get_title(), *legend.get_texts()]
        for text in texts:
            if text.get_parse_math():
                text.set_text(_escaped(text.get_text()))
        for axis in (ax.xaxis, ax.yaxis):
            named = FixedFormatter | FuncFormatter | StrCategoryFormatter
            if isinstance(axis.get_major_formatter(), named):
                ticks = axis.get_majorticklabels()
                labels = [tick.get_text() for tick in ticks if tick.get_parse_math()]
                if (escaped := list(map(_escaped, labels))) != labels:
                    axis.set_ticks(axis.get_majorticklocs(), escaped)
        bars = (artist.colorbar for artist in (*ax.images, *ax.collections))
        escape_names(bar.ax for bar in bars if bar and bar.ax is not ax)


def _escaped(text: str) -> str:
    r"""Escape the text's dollar signs, unless its only formulas are this package's own.

    >>> print(_escaped(r"$\bm{W}$"), _escaped("Corr($w$, $I_{1}$)"))
    \$\bm{W}\$ Corr($w$, $I_{1}$)
    """
    return _DOLLAR.sub(r"\\$", text) if _DOLLAR.search(_OUR_SYMBOLS.sub("", text)) else text
