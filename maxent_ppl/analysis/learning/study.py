"""The study as jobs, and its results as one long table."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxent_ppl.jobs.job import OK, Job, Outcome
from maxent_ppl.nulls.ensemble.verdict import SIGNIFICANT
from maxent_ppl.support.types import Forwarded, JsonValue

from . import work
from .cases import CASES, FLIP_FLOP, TEN_CONTEXTS, TWO_CONTEXTS, Case
from .ways import ADAM, DESCENT, WAYS

COLUMNS = ["question", "task", "size", "neurons", "way", "measure", "value", "error", "seeds"]
_REVISION = "0.4.0"


class Design(NamedTuple):
    """What is run.

    Attributes:
        verdict_cases, ways, verdict_seeds: The networks that get verdicts, with their start held.
        cases: The tasks on which chains from random weights predict the trained statistics.
        seeds: For each width.
        random_starts: The networks for which chains start from random weights.
        widths: Of the layer at two contexts, which is trained as far as the paper's are.
        ladder: Tasks of rising difficulty.
    """

    verdict_cases: Sequence[Case]
    ways: Sequence[str]
    verdict_seeds: int
    cases: Sequence[Case]
    seeds: int
    random_starts: int
    widths: Sequence[Case]
    ladder: Sequence[Case]


FULL = Design(
    verdict_cases=(TWO_CONTEXTS, FLIP_FLOP),
    ways=tuple(WAYS),
    verdict_seeds=5,
    cases=CASES,
    seeds=10,
    random_starts=5,
    widths=[
        TWO_CONTEXTS._replace(neurons=N, trial_count=256, tolerance=1e-3, rate=3 * N / 64)
        for N in (64, 256, 1024)
    ],
    ladder=[
        *(FLIP_FLOP._replace(size=bits) for bits in range(1, 6)),
        *(TEN_CONTEXTS._replace(size=K) for K in (2, 4, 7, 10)),
    ],
)
# One architecture, which is compiled once.
QUICK = Design(
    verdict_cases=[TWO_CONTEXTS],
    ways=tuple(WAYS),
    verdict_seeds=1,
    cases=[TWO_CONTEXTS],
    seeds=1,
    random_starts=1,
    widths=[TWO_CONTEXTS],
    ladder=[TWO_CONTEXTS],
)

Label = tuple[str, Case, str]  # a question, a case and a way


def planned(design: Design) -> list[tuple[Label, Job]]:
    """Every job of the study, each with the label under which its results are averaged."""

    def job(function: Callable[..., Outcome], case: Case, *arguments: Forwarded) -> Job:
        name = function.__name__
        key = {"learning": name, "case": case, "arguments": arguments}
        label = "-".join(map(str, (name, case.task, case.size, *arguments)))
        return Job(key, label, partial(function, case, *arguments), _REVISION)

    seeds, starts = range(design.seeds), range(design.random_starts)
    jobs = [
        (("test", case, way), job(work.tested, case, way, seed))
        for seed in range(design.verdict_seeds)
        for case in design.verdict_cases
        for way in design.ways
    ]
    jobs += [
        (("prediction", case, way), job(work.predicted, case, way, seed))
        for case in design.cases
        for way in (DESCENT, ADAM)
        for seed in starts
    ]
    jobs += [
        (("width", case, DESCENT), job(work.sized, case, seed, case == design.widths[-1]))
        for case in design.widths
        for seed in seeds
    ]
    count = max(design.random_starts, 3)  # a jackknife over pairs needs as many
    return jobs + [
        (("difficulty", case, ADAM), job(function, case, count))
        for case in design.ladder
        for function in (work.compared, work.unrelated)
    ]


def table_of(labels: Sequence[Label], outcomes: Sequence[Outcome]) -> pd.DataFrame:
    """Means over the seeds with their standard errors. Jobs that failed are left out."""
    finished: dict[Label, list[dict[str, JsonValue]]] = {}
    for label, outcome in zip(labels, outcomes, strict=True):
        if outcome.status == OK:
            finished.setdefault(label, []).append(outcome.values)
    rows = [
        (question, case.task, case.size, case.neurons, way, *row)
        for (question, case, way), values in finished.items()
        for row in _summaries(question, values)
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _summaries(
    question: str, values: list[dict[str, JsonValue]]
) -> Iterator[tuple[JsonValue, ...]]:
    """For each measure, its name, its mean, its standard error and the number of seeds."""
    if question == "difficulty":  # its jobs have averaged already
        yield from ((name, *pair, np.nan) for one in values for name, pair in one.items())
        return
    table = pd.DataFrame(values)
    if question == "test":
        p = table["p_value"]
        table["p_value"] = (p <= SIGNIFICANT).where(p.notna()).astype(float)
        table = table.rename(columns={"p_value": "rejected"})
    for name in [name for name in table if name.endswith(", trained")]:
        own = name.removesuffix("trained")
        table[f"{own}trained less ensemble"] = table[name] - table[f"{own}ensemble"]
    yield from ((name, x.mean(), x.sem(), x.count()) for name, x in table.items())
