"""What `pool` is given, checked and put in one form."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.formatting import listing
from maxent_ppl.support.types import Unchecked
from maxent_ppl.tasks.trials import with_apparent_lengths

from ..distribution import Ensemble
from ..earlier import statistics_by_chain
from ..p_values import Rows, pooled
from ..performance import INITIAL, ORIGINAL
from ..sentences import source_of_departures
from ..statistic_test import StatisticTest
from ..statistics import RATE
from .table import EnsembleTable

_WHAT_TO_GIVE = (
    "Give pool a list or a dict of ensembles, or of their tests of one statistic, or the table "
    "that sample_ensemble gives for many networks."
)
_UNLIKE_LEVELS = 2.0  # the ratio of the highest to the lowest


@dataclass(frozen=True, kw_only=True)
class Member:
    """One network's statistics, beside their values in its ensemble.

    Attributes:
        table: As in `Ensemble.statistics`.
        draws: With a column for each row of the table.
        seed: That of its chains, if its errors are independent of those of chains with other seeds.
            The fresh sampler's are not, since its bias is much the same in every network.
    """

    table: pd.DataFrame
    draws: Rows
    seed: int | None = None

    @classmethod
    def of_ensemble(cls, ensemble: Ensemble) -> Self:
        table = ensemble.statistics
        seed = ensemble.settings["seed"] if ensemble.method == "exact" else None
        return cls(
            table=table, draws=pooled(statistics_by_chain(ensemble.fit, table.index)), seed=seed
        )

    @classmethod
    def of_test(cls, test: StatisticTest) -> Self:
        parts = test.null.values() if isinstance(test.null, Mapping) else [test.null]
        draws = np.hstack([part.reshape(len(part), -1) for part in parts])
        return cls(table=test.statistics, draws=draws)


@dataclass(frozen=True, kw_only=True)
class Members:
    """The networks that are pooled, by name.

    Attributes:
        summary: A row for each of them.
        held: The statistics that every ensemble holds at its network's values.
        sources: Sentences on whether a departure can be put down to training.
        initialisations: By statistic, the usual ones that would give some network's departure.
    """

    by_name: dict[str, Member]
    summary: pd.DataFrame
    held: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    initialisations: dict[str, list[str]] = field(default_factory=dict)
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Unchecked) -> Self:
        """Check the argument of `pool`."""
        results, refused = _named(given)
        if all(isinstance(one, Ensemble) for one in results.values()):
            return cls._of_ensembles(results, refused)
        if all(isinstance(one, StatisticTest) for one in results.values()):
            return cls._of_tests(results)
        kinds = sorted({type(one).__name__ for one in results.values()})
        raise InputError(f"These are of the types {listing(kinds)}. {_WHAT_TO_GIVE}")

    @classmethod
    def _of_ensembles(cls, ensembles: Mapping[str, Ensemble], refused: list[str]) -> Self:
        _require_one_question(ensembles)
        _require_distinct({name: one.examples()[ORIGINAL] for name, one in ensembles.items()})
        rows = {name: one.summary() for name, one in ensembles.items()}
        problems = []
        if failing := [name for name, one in ensembles.items() if not one.ok]:
            problems.append(
                f"Of {len(ensembles)} ensembles, these are not ok: {listing(failing, 10)}. Mend "
                "their problems, or leave them out and say so."
            )
        holding = [name for name, one in ensembles.items() if RATE in one.settings["match"]]
        if 0 < len(holding) < len(ensembles):
            problems.append(
                f"Only these ensembles hold the rate: {listing(holding, 10)}. Their "
                "verdicts mean something else than the others' do. Sample all of them with "
                'match=["rate"].'
            )
        if refused:
            problems.append(
                f"These networks have no ensemble, and are left out: {listing(refused, 10)}. The "
                "table's column problems says why."
            )
        return cls(
            by_name={name: Member.of_ensemble(one) for name, one in ensembles.items()},
            summary=pd.DataFrame.from_dict(rows, orient="index").infer_objects(),
            held=tuple(next(iter(ensembles.values())).settings["match"]),
            sources=tuple(
                dict.fromkeys(
                    source_of_departures(one)
                    for one in ensembles.values()
                    if one.settings["at_level"]
                )
            ),
            initialisations={
                name: kinds
                for one in ensembles.values()
                for name, kinds in one.settings.get("initialisations", {}).items()
            },
            problems=tuple(problems),
            notes=tuple(_notes_on(ensembles)),
        )

    @classmethod
    def _of_tests(cls, tests: Mapping[str, StatisticTest]) -> Self:
        members = {name: Member.of_test(test) for name, test in tests.items()}
        if len({frozenset(member.table.index) for member in members.values()}) > 1:
            raise InputError("These tests have different entries. Test one function in each.")
        # Two networks may well have the same counts, but hardly the same real numbers.
        _require_distinct(
            {
                name: {"draws": one.draws, "own": one.table["observed"].to_numpy()}
                for name, one in members.items()
                if (one.draws % 1).any()
            }
        )
        return cls(
            by_name=members,
            summary=pd.DataFrame({"p_value": {n: t.overall_p_value for n, t in tests.items()}}),
            notes=tuple(dict.fromkeys(note for test in tests.values() for note in test.notes)),
        )


def _named(given: Unchecked) -> tuple[dict[str, Unchecked], list[str]]:
    """The results by name, and the names of a table's networks that have none."""
    results: dict[Hashable, Unchecked]
    refused = []
    if isinstance(given, EnsembleTable):
        results = dict(given.ensembles)
        refused = [str(name) for name in given.index if name not in results]
    elif isinstance(given, pd.DataFrame):
        raise InputError(f"This table holds numbers, but no ensembles. {_WHAT_TO_GIVE}")
    elif isinstance(given, Iterable) and not isinstance(given, str | StatisticTest):
        results = dict(given.items() if isinstance(given, Mapping) else enumerate(given))
    else:
        raise InputError(f"One {type(given).__name__} cannot be pooled. {_WHAT_TO_GIVE}")
    if len(results) < 2:
        raise InputError(f"Pooling needs two ensembles or more, but there are {len(results)}.")
    named = {str(name): result for name, result in results.items()}
    if len(named) < len(results):
        raise InputError(f"Some of the names {list(results)} read alike. Rename them.")
    return named, refused


def _require_one_question(ensembles: Mapping[str, Ensemble]) -> None:
    # If some run held the rate unasked, a difference in that is a problem and not an error.
    ran_away = any(one.settings.get("runaway_rate") for one in ensembles.values())
    excused = {RATE} if ran_away else set()
    questions = {
        "the statistics that they hold": lambda one: set(one.settings["match"]) - excused,
        "whether they hold the initial weights": lambda one: INITIAL in one.performance.index,
    }
    (first, reference), *others = ensembles.items()
    for name, other in others:
        for words, answer in questions.items():
            if answer(other) != answer(reference):
                raise InputError(
                    f"The ensembles {first} and {name} differ in {words}, so their verdicts mean "
                    "different things. Sample all of them with the same options."
                )


def _require_distinct(arrays: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    for (first, own), (second, other) in combinations(arrays.items(), 2):
        if own.keys() == other.keys() and all(np.array_equal(own[n], other[n]) for n in own):
            raise InputError(
                f"{first} and {second} are of the same network, which would count twice. Pool "
                "networks that were trained from different seeds."
            )


def _notes_on(ensembles: Mapping[str, Ensemble]) -> Iterable[str]:
    """The notes that all the ensembles have, and how the ensembles differ."""
    first, *others = ensembles.values()
    yield from (note for note in first.notes if all(note in other.notes for other in others))
    if turned := [name for name, one in ensembles.items() if one.settings.get("runaway_rate")]:
        yield (
            f"The rates of these networks' chains ran away: {listing(turned, 10)}. So their draws "
            "also have their network's mean squared rate."
        )
    if padded := [name for name, one in ensembles.items() if with_apparent_lengths(one.trials)]:
        yield (
            f"The trials of these ensembles seem padded with zeros: {listing(padded, 10)}. Their "
            "statistics of the activity include the padding."
        )
    levels = [one.level for one in ensembles.values()]
    if max(levels) > _UNLIKE_LEVELS * min(levels):
        yield (
            f"The levels run from {min(levels):.3g} to {max(levels):.3g}, so the task asks more of "
            'some networks than of others. level="median" holds them at one.'
        )
    shapes = {
        tuple(sorted((name, array.shape) for name, array in one.examples()[ORIGINAL].items()))
        for one in ensembles.values()
    }
    if len(shapes) > 1:
        yield "The networks' arrays differ in their names or sizes, so the means mix architectures."
    if off_level := [name for name, one in ensembles.items() if not one.settings["at_level"]]:
        yield (
            f"These networks' own losses are far from their level: {listing(off_level, 10)}. A "
            "departure may come from that, and not from training."
        )
