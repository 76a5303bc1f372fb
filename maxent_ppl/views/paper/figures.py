"""`figures`."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import pandas as pd

from maxent_ppl.analysis.sweeps.sweep import warn_of
from maxent_ppl.files.storage.atomic import PathLike, require_writable, write_files
from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.formatting import csv_bytes
from maxent_ppl.support.threads import one_blas_thread

from . import distributions, large_k, learning, nonlinear, ways
from .layout import STYLE, Drawing
from .studies import Studies

FIGURES: dict[str, Callable[[Studies], Drawing]] = {
    "binary-2": lambda _: distributions.binary(2),
    "binary-10": lambda _: distributions.binary(10),
    "continuous-2": lambda _: distributions.continuous(),
    "gains": lambda _: distributions.binary_against_continuous(),
    "multipliers": lambda _: large_k.multipliers(),
    "phase-diagram": lambda _: large_k.phase_diagram(),
    "gradient-descent": learning.gradient_descent,
    "methods": learning.methods,
    "matching": learning.matching,
    "nonlinear": nonlinear.nonlinear,
    "learning": ways.ways,
}
_LABELS = ("panel", "method", "gains", "contexts", "match", "variance", "seeds")
_UNDATED = {"png": None, "pdf": {"CreationDate": None}}  # so that a rerun gives the same bytes


def figures(
    out: PathLike,
    only: str | Sequence[str] | None = None,
    *,
    quick: bool = False,
    scheduler: Any = None,
    workers: int = 1,
    progress: bool = True,
) -> dict[str, pd.DataFrame]:
    """Write each figure to the folder `out` as PNG and PDF, with its numbers as CSV.

    A figure is ``NAME.png`` and ``NAME.pdf``, with its numbers in ``NAME.csv`` and any scattered
    neurons in ``NAME-neurons.csv``. Jobs that fail or do not converge are left out, with a warning,
    and the column ``seeds`` counts the rest. The paper's figures are:

    - ``binary-2``, ``binary-10``: binary gains at K = 2 and 10. A, B: 5,000 neurons. C, D: ellipses
      at 2 standard deviations. E-G: statistics against the weight scale, at K = 10 with the large-K
      lines.
    - ``continuous-2``: density (on a log scale), correlations and selectivity over (D1, D2).
    - ``gains``: binary against continuous gains over K, conditioned on D1.
    - ``gradient-descent``: trained networks at K = 2 (A-G) and 10 (H, I). Means of 10 seeds; bars
      are their standard deviation.
    - ``multipliers``: the exact α, β, s and t against the large-K solution.
    - ``phase-diagram``: the exact bounds on c = σ_w² σ_I² over the paper's. Its third curve, α = 0,
      lies at c < 0, and is in the CSV only.

    Four more are this package's own:

    - ``methods``: MaxEnt, the Bayesian posterior and gradient descent together, at K = 2.
    - ``matching``: the gap at K = 10, before and after matching the realised coupling.
    - ``nonlinear``: trained networks against the paper's prediction and the non-linear one. Its CSV
      also has each fit's information, and the errors of that and of the coupling.
    - ``learning``: which ways of learning end at maximum entropy. It takes longest.

    Args:
        only: Some of those names, such as ``"binary-2"``. By default, all eleven.
        quick: Train 2 seeds of 1,000 neurons at two variances, in place of 10 seeds of 5,000. The
            figure ``nonlinear`` then predicts one of them at each number of contexts, and
            ``learning`` takes one seed of one task.
        scheduler: As in `sweep`, which runs the training and resumes it from ``out/sweeps``.
        workers: As in `sweep`.

    Returns:
        Each figure's numbers, by its name.
    """
    names, studies = checked_names(only), Studies(out, quick, scheduler, progress, workers)
    numbers = {name: write_figure(name, studies) for name in names}
    warn_of(studies.problems, "The figures leave them out.")
    return numbers


def checked_names(only: Any) -> list[str]:
    if only is None:
        return list(FIGURES)
    listed = only if isinstance(only, list | tuple | set) else [only]
    if not listed:
        raise InputError("only names no figure. Leave it out to draw them all.")
    chosen = {checks.choice(name, "figure", FIGURES) for name in listed}
    return [name for name in FIGURES if name in chosen]


@one_blas_thread()
def write_figure(name: str, studies: Studies) -> pd.DataFrame:
    paths = {kind: require_writable(studies.out / f"{name}.{kind}") for kind in (*_UNDATED, "csv")}
    files: dict[Path, Any] = {}
    with matplotlib.style.context(STYLE, after_reset=True):
        figure, numbers, neurons = FIGURES[name](studies)
        for kind, metadata in _UNDATED.items():
            figure.savefig(buffer := io.BytesIO(), format=kind, metadata=metadata)
            files[paths[kind]] = buffer.getvalue()
    first = [label for label in _LABELS if label in numbers]
    numbers = numbers[[*first, *numbers.columns.drop(first)]].reset_index(drop=True)
    files[paths["csv"]] = csv_bytes(numbers)
    if neurons is not None:
        files[studies.out / f"{name}-neurons.csv"] = csv_bytes(neurons)
    write_files(files)
    return numbers
