"""The arguments of `sample_ensemble` that shape a run, checked."""

from dataclasses import dataclass
from typing import Literal, Self

from maxent_ppl.support import checks, seeds

METHODS = ("auto", "exact", "fresh")


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """`sample_ensemble` describes each of them."""

    seed: int
    level: float | None
    held_out: float
    method: Literal["auto", "exact", "fresh"]
    effort: float
    information: bool
    minutes: float | None

    @classmethod
    def checked(
        cls,
        *,
        seed: seeds.Seed,
        level: float | None,
        held_out: float,
        method: Literal["auto", "exact", "fresh"],
        effort: float,
        information: bool,
        minutes: float | None,
    ) -> Self:
        share = checks.scalar(held_out, "held_out")
        checks.choice(method, "method", METHODS)
        return cls(
            seed=seeds.as_int(seed),
            level=None if level is None else checks.positive(level, "level"),
            held_out=0.0 if share == 0 else checks.probability(share, "held_out"),
            method=method,
            effort=checks.positive(effort, "effort"),
            information=bool(information),
            minutes=None if minutes is None else checks.positive(minutes, "minutes"),
        )
