"""What a user must know of a run: the problems that make it not `ok`, and the notes."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from maxent_ppl.files.roles.troubleshoot import troubleshoot
from maxent_ppl.networks.live.network import LiveNetwork
from maxent_ppl.support.formatting import listing
from maxent_ppl.support.types import JsonValue

from .. import checks
from ..condensation import condensation_note
from ..holding import rate_advice
from ..measurer import Measurer, spaced
from ..performance import loose_fit, shortfall
from ..start import unrelated_start
from .driver import RunResult
from .prepared import PreparedNetwork

_TROUBLESHOOTING_TRIALS = 1000
_DRAWS_COMPARED = 4  # between a PyTorch model and its translation
# The number of trials that is needed is known only roughly, so they must fall short by this factor.
_TOO_FEW_TRIALS = 2
_GO_ON = "Run it again to go on from here, or give more minutes."


def problems_of(
    prepared: PreparedNetwork,
    result: RunResult,
    *,
    draws: Float[np.ndarray, "draws rows width"],
    losses: Float[np.ndarray, "chains draws"],
    performance: pd.DataFrame,
    settings: Mapping[str, JsonValue],
) -> tuple[str, ...]:
    """The reasons why the run is not `ok`, each with its remedy."""
    found: list[str | None] = []
    trials, own_level, failing = prepared.supply.trials, settings["level"] is None, None
    if own_level:
        some = trials[spaced(np.arange(len(trials)), _TROUBLESHOOTING_TRIALS)]
        if failing := troubleshoot(prepared.network, some, settings["seed"]):
            found.append(f"{failing}\nTo use only its architecture and scales, give a level.")
    if isinstance(network := prepared.network, LiveNetwork):
        some_draws = prepared.potential.spheres.free(spaced(draws, _DRAWS_COMPARED))
        found.append(network.translation_problem(map(prepared.groups.filled, some_draws), trials))
    drawing = result.drawing
    if not result.has_draws_and_tests:  # the other checks would blame the chains for being short
        lost = None
        if drawing is not None and drawing.holds_level and result.target.is_fresh:
            lost = checks.lost_task(drawing.stages, result.target.level)
        found.append(
            f"The budget of {settings['minutes']:g} min ran out after about {settings['done']:.0%} "
            f"of the expected steps, before the chains had converged and been tested. "
            f"{lost or _GO_ON}"
        )
        return tuple(filter(None, found))
    missed = None
    if drawing is not None:
        chains, convergence = drawing.stages, drawing.convergence()
        found.append(missed := drawing.level_miss(result.least_loss))
        found.append(leaving := checks.still_leaving(chains, prepared.position))
        found.append(checks.match_miss(chains, settings["match"], prepared.held, prepared.widths))
        if result.target.is_fresh:
            found += [
                checks.overflows(chains),
                checks.too_biased(chains, result.target.level, convergence),
            ]
        if not (missed or leaving):
            found.append(checks.not_converged(convergence))
    if not failing:
        frozen = prepared.noisy and drawing is not None and not result.target.is_fresh
        frozen_loss = float(np.median(losses)) if frozen else np.inf
        found.append(shortfall(performance, trials, own_level, frozen_loss, off_level=bool(missed)))
    return tuple(filter(None, found))


def notes_on(
    prepared: PreparedNetwork,
    result: RunResult,
    measurer: Measurer,
    *,
    table: pd.DataFrame,
    usable: Bool[np.ndarray, " statistics"],
    undefined: pd.Index,
    performance: pd.DataFrame,
    settings: Mapping[str, JsonValue],
) -> tuple[str, ...]:
    """What to know before quoting the run.

    Args:
        usable: Which of the built-in statistics are in the `table`.
        undefined: The names of those that some draw has no finite value of.
    """
    notes = [*_on_the_question(prepared, result, settings), *prepared.groups.notes, *measurer.notes]
    if isinstance(prepared.network, LiveNetwork):
        notes.append(prepared.network.execution_note(prepared.supply.trials))
    drawing = result.drawing
    if drawing is not None and result.has_draws_and_tests:
        comparable = prepared.supply.held_out.any() and result.target.design.level is None
        if comparable and not drawing.level_miss():
            notes.append(loose_fit(performance))
        notes.append(checks.unmixed_statistics(table))
        if drawing.holds_level:
            notes += _on_other_solutions(result, table, usable, settings)
    if drawing is not None and drawing.holds_level:  # it may be why the budget did not suffice
        notes.append(
            condensation_note(
                prepared.groups,
                prepared.potential.spheres,
                draws=np.array([stage.position for chain in drawing.stages for stage in chain]),
                network=prepared.position,
                held=settings["match"],
                converged=result.has_draws_and_tests and drawing.convergence().converged,
            )
        )
    if result.finished or result.has_draws_and_tests:
        notes.append(rate_advice(table, settings["match"]))
    if len(undefined):
        named = ", ".join(f"“{name}”" for name in undefined)
        notes.append(f"Some draws have no finite value of {named}, which the table leaves out.")
    return tuple(filter(None, notes))


def _on_the_question(
    prepared: PreparedNetwork, result: RunResult, settings: Mapping[str, JsonValue]
) -> Iterator[str | None]:
    """Where the run answers a slightly different question from the one that was asked."""
    target, supply = result.target, prepared.supply
    if ratio := settings["runaway_rate"]:
        yield (
            f"With the rates left free, the chains' mean squared rate rose to {ratio:,.0f} times "
            "the network's, and they were slow to converge. So the run started again "
            'with match=["rate"], and the draws are the most random networks that also have the '
            "network's mean squared rate. To insist on free rates, give the network's own loss as "
            "the level."
        )
    if result.loosened:
        yield (
            f"The network's own loss of {target.own_loss:.3g} is too tight for the chains, so the "
            f"run moved to {target.level:.3g}. The network does the task more precisely than the "
            "draws do, so a departure from them may come from that precision and not from "
            "training. To insist on its own loss, give that as the level."
        )
    if result.trials_needed > _TOO_FEW_TRIALS * len(target.trials):
        yield (
            f"The draws fit their {len(target.trials):,} trials better than they fit new ones, and "
            "`error` does not include that. For the ensemble of the task itself, give "
            f"{float(f'{result.trials_needed:.1g}'):,.0f} trials or more, or their generator."
        )
    if supply.relabelled:
        yield (
            "The network chooses rightly with outputs far from the targets, so they were taken as "
            "logits, and the loss is the cross-entropy."
        )
    if supply.padded:
        yield (
            "The trials end at different steps, and are filled up with steps that have no input "
            "and are not scored. Those were taken as padding, which the statistics of the activity "
            "leave out. `ensemble.trials.lengths` has the lengths that were found."
        )
    if supply.complete:
        yield "The generator has only a few distinct inputs, so none of them was held out."
    if settings["earlier_trials"]:
        yield (
            "The generator does not repeat, so the run went on with the trials of an earlier call, "
            "which new ones resemble. If you have changed the task since, use another seed."
        )
    yield unrelated_start(prepared.groups)
    if prepared.groups.unused:
        yield (
            f"The network's code hides some weights of {listing(prepared.groups.unused)}. They "
            "have groups of their own, and count as 0 in the statistics."
        )


def _on_other_solutions(
    result: RunResult,
    table: pd.DataFrame,
    usable: Bool[np.ndarray, " statistics"],
    settings: Mapping[str, JsonValue],
) -> Iterator[str | None]:
    """Whether chains from random weights found the same kind of solution as the network's."""
    assert result.drawing is not None
    if (paths := result.paths) is None:
        if settings["information"]:
            yield f"The draws and tests are complete, but not the information. {_GO_ON}"
        yield "No chain began from random weights, so other kinds of solution may exist."
        return
    if len(paths.from_random):
        own, random = result.drawing.values[..., usable], paths.from_random[..., usable]
        yield checks.other_kind(own, random, table.index)
    if paths.num_lost:
        yield (
            f"{paths.num_lost} of {paths.num_lost + len(paths.from_random)} chains from random "
            "weights did not settle at the level. The task may have other kinds of solution than "
            "the draws show."
        )
