"""`figures`, which reproduces the paper's figures."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib.style
import pandas as pd

from maxent_ppl.analysis.sweeps.sweep import warn_of
from maxent_ppl.files.storage.atomic import PathLike, require_writable, write_files
from maxent_ppl.jobs.runners import DaskScheduler
from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.formatting import csv_bytes
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Unchecked

from . import distributions, large_k, learning, nonlinear, ways
from .layout import STYLE, DrawnFigure
from .studies import Studies

FIGURES: dict[str, Callable[[Studies], DrawnFigure]] = {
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
    "verdicts": ways.verdicts,
    "learning": ways.ways,
}
_LABELS = ("panel", "method", "gains", "contexts", "match", "variance", "seeds")
_UNDATED = {"png": None, "pdf": {"CreationDate": None}}  # so that a rerun gives the same bytes


def figures(
    out: PathLike,
    only: str | Sequence[str] | None = None,
    *,
    quick: bool = False,
    scheduler: DaskScheduler | None = None,
    workers: int = 1,
    progress: bool = True,
) -> dict[str, pd.DataFrame]:
    """Write each figure to the folder `out` as PNG and PDF, with its numbers as CSV.

    Each figure is written as ``NAME.png`` and ``NAME.pdf``. Its numbers go to ``NAME.csv``, and the
    neurons of any scatter plot to ``NAME-neurons.csv``. Jobs that fail or do not converge are left
    out with a warning, and the column ``seeds`` counts the rest. Below, K is the number of
    contexts, and D1 and D2 are a neuron's gains in the first two. The paper's figures are:

    - ``binary-2``, ``binary-10``: binary gains at K = 2 and 10. Panels A and B show 5,000 neurons,
      C and D show ellipses at 2 standard deviations, and E-G show statistics against the weight
      scale. At K = 10 they include the large-K lines.
    - ``continuous-2``: the density (on a log scale), correlations and selectivity over (D1, D2).
    - ``gains``: binary against continuous gains at several K, with populations defined by D1.
    - ``gradient-descent``: trained networks at K = 2 (A-G) and 10 (H, I). Points are means over 10
      seeds, and bars are their standard deviations.
    - ``multipliers``: the exact Lagrange multipliers α, β, s and t against the large-K solution.
    - ``phase-diagram``: the exact bounds on c = σ_w² σ_I², drawn over the paper's. The paper's
      third curve, α = 0, lies at c < 0, and appears only in the CSV.

    Five more are this package's own:

    - ``methods``: MaxEnt, the Bayesian posterior and gradient descent together, at K = 2.
    - ``matching``: the gap between trained networks and the prediction at K = 10, before and after
      matching the networks' realised coupling.
    - ``nonlinear``: trained networks against the paper's prediction and the non-linear one. Its CSV
      also has each fit's information, and the errors of that and of the coupling.
    - ``verdicts``: what each way of learning adds to the task and the initial weights.
    - ``learning``: those verdicts in brief, with how well the task predicts trained networks and
      what harder tasks cost. It takes longest.

    Args:
        only: The names of the figures to draw, such as ``"binary-2"``. The default is all twelve.
        quick: Train 2 seeds of 1,000 neurons at two variances, instead of 10 seeds of 5,000. The
            figure ``nonlinear`` then predicts one network for each number of contexts, and
            ``verdicts`` and ``learning`` use one seed of one task.
        scheduler: As in `sweep`, which runs the training and resumes it from ``out/sweeps``.
        workers: As in `sweep`.

    Returns:
        Each figure's numbers, by its name.
    """
    names, studies = (
        checked_names(only),
        Studies(out, quick=quick, scheduler=scheduler, progress=progress, workers=workers),
    )
    numbers = {name: write_figure(name, studies) for name in names}
    warn_of(studies.problems, "The figures leave them out.")
    return numbers


def checked_names(only: Unchecked) -> list[str]:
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
    files: dict[Path, bytes] = {}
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
