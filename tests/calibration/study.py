"""A calibration study: the p-values of many networks, and the bounds that they must meet."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import OK, Job, Outcome, digest

BATCH = 50  # the networks of one job
LEVEL = 0.05
CHANCE = 0.001  # that a test of the right size exceeds a study's bound on false alarms
LEAST_POWER = 0.9
MOST_UNTESTED = 0.1  # the share of the networks that may get no p-value
PASSED, SKIPPED = "ok", "skipped"


class Study(NamedTuple):
    """Many networks of one kind.

    Attributes:
        p_values: Takes a range of seeds, and gives the p-value of a network for each.
        checks: Each takes the p-values, and returns what is wrong with them, or None.
    """

    name: str
    p_values: Callable[[range], Sequence[float]]
    networks: int
    checks: Sequence[Callable[[np.ndarray], str | None]]


def false_alarms(p_values, least_rate=0.01):
    """The lower bound is wider than the binomial one, since a test may be conservative."""
    tested = p_values[np.isfinite(p_values)]
    least, most = int(least_rate * len(tested)), stats.binom.isf(CHANCE, len(tested), LEVEL)
    if not least <= np.sum(tested <= LEVEL) <= most:
        return f"The false alarms should number {least} to {most:.0f}."
    return None


def power(p_values):
    if np.mean(p_values <= LEVEL) < LEAST_POWER:
        return f"At least {LEAST_POWER:.0%} should be rejected."
    return None


def uniform(p_values):
    if not stats.kstest(p_values, "uniform").pvalue > 0.002:
        return "The p-values are not uniform."
    return None


def run_studies(studies, folder, workers=1, progress=False):
    """A row for each study. The batches that are finished in the folder are not run again."""
    source = _source_digest()
    batches = [
        (study, range(first, min(first + BATCH, study.networks)))
        for study in studies
        for first in range(0, study.networks, BATCH)
    ]
    jobs = [
        Job(
            {"study": study.name, "seeds": [seeds.start, seeds.stop], "source": source},
            study.name,
            partial(_run_batch, study.p_values, seeds),
        )
        for study, seeds in batches
    ]
    outcomes = {study.name: [] for study in studies}
    finished = run_jobs(jobs, folder, workers=workers, progress=progress)
    for (study, _), outcome in zip(batches, finished, strict=True):
        outcomes[study.name].append(outcome)
    return pd.DataFrame([_row(study, outcomes[study.name]) for study in studies]).set_index("study")


def _source_digest():
    """Results are kept only for as long as the code that gave them is unchanged."""
    folders = Path(mp.__file__).parent, Path(__file__).parent
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    return digest(b"".join(path.read_bytes() for path in files))


def _run_batch(p_values, seeds):
    try:
        return Outcome(OK, values={"p": p_values(seeds)})
    except pytest.skip.Exception as absent:  # a published network's files
        return Outcome.failure(absent)


def _row(study, outcomes):
    p_values = np.array([p for one in outcomes for p in one.values.get("p", [])], float)
    errors = [one.message for one in outcomes if one.status != OK]
    if errors:
        verdict = SKIPPED if all(error.startswith("Skipped:") for error in errors) else errors[0]
    elif np.isnan(p_values).mean() > MOST_UNTESTED:
        verdict = f"At most {MOST_UNTESTED:.0%} should have no p-value."
    else:
        verdict = " ".join(filter(None, (check(p_values) for check in study.checks))) or PASSED
    counts = {"networks": len(p_values), "no p-value": np.isnan(p_values).sum()}
    counts |= {f"p ≤ {level}": np.sum(p_values <= level) for level in (0.01, LEVEL, 0.5)}
    return {"study": study.name, **counts, "verdict": verdict}
