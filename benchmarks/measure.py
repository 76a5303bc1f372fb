"""Timing two implementations in turn."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from maxent_ppl.inference.arviz_compat import az

Work = Callable[[int], Any]  # takes the number of the repeat, as a seed

_compiling: list[tuple[float, float]] = []


def _note_compilation(event: str, start_time: float, end_time: float, **_: Any) -> None:
    if "/compile/" in event:
        _compiling.append((start_time, end_time))


jax.monitoring.register_event_time_span_listener(_note_compilation)


class Run(NamedTuple):
    seconds: float
    compiling: float
    result: Any


def timed(work: Work, repeat: int) -> Run:
    """The time that JAX spends tracing and compiling is taken out, on every call."""
    _compiling.clear()
    began = time.perf_counter()
    result = jax.block_until_ready(work(repeat))
    seconds = time.perf_counter() - began
    compiling = covered = 0.0
    for start, end in sorted(_compiling):  # traces nest
        compiling += max(end - max(start, covered), 0)
        covered = max(covered, end)
    return Run(seconds - compiling, compiling, result)


def effective_draws(draws: Any) -> float:
    """ArviZ's bulk ESS of (chain, draw)."""
    return float(az.ess(xr.Dataset({"x": (("chain", "draw"), np.asarray(draws))}))["x"])


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def race(
    name: str,
    ours: Work,
    baseline: Work,
    repeats: int = 5,
    worth: Callable[[Any], float] | None = None,
    calls: int = 1,
) -> str:
    """A table row whose ratio is the median of how many times faster ours is.

    With `worth`, a result counts for that many effective draws, and rates are shown. Work of a few
    milliseconds needs several `calls` in a row, or it is timed on the caches that the other left.
    """

    def cost(work: Work, repeat: int) -> float:
        run = timed(work, repeat)
        return run.seconds / (worth(run.result) if worth else 1)

    first = [timed(work, 0).compiling for work in (ours, baseline)]
    costs = []
    for repeat in range(1, repeats + 1):
        costs.append(
            [median(cost(work, repeat) for _ in range(calls)) for work in (ours, baseline)]
        )
    ratio = median(theirs / mine for mine, theirs in costs)
    shown = [
        f"{_figure(1 / c)}/s" if worth else f"{_figure(1e3 * c)} ms"
        for c in np.median(costs, axis=0)
    ]
    compiling = "{:.1f} s, {:.1f} s".format(*first) if max(first) > 0.05 else "none"
    return f"| {name} | {' | '.join(shown)} | {_figure(ratio)}× | {compiling} |"
