"""An explanation's numbers in plain sentences."""

import math
from collections.abc import Iterator

from ..baselines import keeps_up, mean_scores
from .evidence import CLOSE, FAR_MOVE, FEW_TRIALS, WIDER, Evidence

_FEW_NEURONS = 300
_FEW_NEURONS_PER_WEIGHT = 50  # for each weight that one neuron has
# A wider layer moves clearly less if it moves this fraction as far. Pure sampling noise would give
# 1 / √WIDER.
_CLEARLY_LESS = 0.7
_SMALLEST_P_VALUE = 0.005  # that the test can give with few neurons
_VISIBLY_FORCED = 0.1  # standard deviations


def _falls_short(found: Evidence, kind: str = "surrogate") -> bool:
    return not keeps_up(found.scores, kind, CLOSE)


def _number(found: Evidence, value: float) -> str:
    return f"{value:.1%}" if found.measure == "accuracy" else f"{value:.2g}"


def _score(found: Evidence, kind: str) -> str:
    return _number(found, found.scores[kind])


def _give_or_take(value: float, error: float) -> str:
    return f"{value:.2f}" + (f" ± {max(error, 0.01):.2f}" if math.isfinite(error) else "")


def performs(found: Evidence) -> str:
    """Whether the fit beats one Gaussian. Pinning rescues both, so unpinned scores lead."""
    if found.gaussian_suffices:
        answer = "One Gaussian population suffices for this network's function."
    elif found.favours_fit:
        answer = "Maximum entropy describes this network better than one Gaussian population does."
    else:
        answer = "Nothing here favours maximum entropy over one Gaussian population."
    moves = (
        f"To compute the function with {found.core.neurons:,} neurons, the fit's weights must move "
        f"{_give_or_take(found.move, found.move_spread)} standard deviations and the Gaussian's "
        f"{_give_or_take(found.gaussian_move, found.gaussian_move_spread)}; so pinned, they score "
        f"{_score(found, 'surrogate')} and {_score(found, 'pinned Gaussian')}, against the "
        f"original's {_score(found, 'original')}."
    )
    return " ".join([answer, _unpinned(found), moves])


def _unpinned(found: Evidence) -> str:
    if (wide := found.wide) is None:
        return "No wide networks were tried."
    means, errors = mean_scores(wide), found.wide_errors
    fit, gaussian, original = (
        f"{_number(found, means[kind])} ± {_number(found, errors[kind])}"
        for kind in ("surrogate", "Gaussian control", "original")
    )
    return (
        f"Unpinned and {wide['neurons'].iloc[-1]:,} neurons wide, networks from the fit have a "
        f"held-out {found.measure.replace('_', ' ')} of {fit} and Gaussian ones {gaussian}, where "
        f"the original has {original}."
    )


def forced(found: Evidence) -> str:
    """How much information the function forces, beside the baseline of shuffled weights."""
    maxent, sizes = found.maxent, found.structure["forced"].abs()
    at_least = "at least " if found.pinned_tolerance < maxent.tolerance else ""
    cost = (
        f"Computing its function to a relative squared error of {maxent.tolerance:g} takes "
        f"{at_least}{_give_or_take(found.information, found.error_at_tolerance)} nats of structure "
        "a neuron"
    )
    unshown = "nothing was shown about what the function forces"
    baseline = _give_or_take(found.baseline_information, found.baseline_error)
    if math.isnan(found.baseline_information):
        cost += f", but there is no baseline from shuffled weights, so {unshown}."
    elif found.exceeds_baseline:
        mainly = f"; it shows most in {sizes.idxmax()}" if sizes.max() > _VISIBLY_FORCED else ""
        cost += f", against only {baseline} with its weights shuffled{mainly}."
    else:
        relation = (
            "That is more" if found.differs_from_baseline else "These agree within their errors"
        )
        cost += f", and {baseline} with its weights shuffled. {relation}, so {unshown}."
    if found.information_error > found.error_at_tolerance:
        cost += (
            " Another seed may stop at another tolerance"
            f"{' or rank' if _is_core(found) else ''}; counting that, the network's figure is "
            f"{_give_or_take(found.information, found.information_error)}."
        )
    return cost


def extra(found: Evidence) -> str:
    """How much structure the network has beyond what its function forces."""
    (lower, upper), deviations = found.extra_interval, found.deviations
    subject = "its core" if _is_core(found) else "the network"
    interval = f"95% interval {lower:.2f} to {upper:.2f}"
    test = f"p {'≤' if found.p_value <= _SMALLEST_P_VALUE else '='} {found.p_value:.2g}"
    untested = " No p-value is given; a note says why." if found.no_p_value else ""
    if lower > 0 and len(deviations):
        return (
            f"Beyond its function, {subject} has at least {found.extra_information:.2f} nats a "
            f"neuron of extra structure ({interval}), most clearly in {deviations.index[0]} "
            f"({test})."
        )
    if lower > 0:
        return (
            f"The neurons of {subject} differ from the fit's by at least "
            f"{found.extra_information:.2f} nats each ({interval}). But the test does not confirm "
            "extra structure, so that may be function which the fit does not hold: finer detail, "
            f"or other trials.{untested}"
        )
    though = f", though {deviations.index[0]} deviates ({test})" if len(deviations) else ""
    weak = ""
    if _has_few_neurons(found):
        weak = f"; with only {found.core.neurons} neurons, little can be detected"
    return (
        f"Beyond its function, the lower bound on extra structure in {subject} is "
        f"{found.extra_information:.2f} nats a neuron ({interval}), which is consistent with "
        f"none{though}{weak}.{untested}"
    )


def _is_core(found: Evidence) -> bool:
    return bool(found.rank < found.settings["rank"])


def _has_few_neurons(found: Evidence) -> bool:
    weights = len(found.maxent.alpha) + len(found.maxent.beta)
    return found.core.neurons < max(_FEW_NEURONS, _FEW_NEURONS_PER_WEIGHT * weights)


def problems(found: Evidence) -> Iterator[str]:
    asked = found.settings.get("tolerance")
    if _falls_short(found) and _falls_short(found, "core"):
        yield (
            f"The core of rank {found.rank} scores {_score(found, 'core')} on held-out trials, "
            f"against the network's {_score(found, 'original')}, so it misses part of the "
            "computation. Try a higher rank or more trials, or use sample_ensemble, which needs no "
            "core."
        )
    elif _falls_short(found):
        yield (
            f"Surrogates score {_score(found, 'surrogate')}, not within {CLOSE} of the "
            f"original's {_score(found, 'original')}, even when pinned to a relative squared "
            f"error of {found.pinned_tolerance:g}. Try "
            f"{'a smaller tolerance' if asked else 'more varied trials'}."
        )
    if found.move > FAR_MOVE:
        yield (
            f"The surrogates' weights had to move {found.move:.2f} standard deviations, where "
            f"{FAR_MOVE} counts as far, so the fit describes a network of this size only roughly."
            f"{_cause_of_move(found)}"
        )
    if not (found.gaussian_suffices or found.favours_fit):
        yield (
            "There is no evidence for the fit: its neurons do not clearly beat Gaussian ones, "
            "either unpinned or by moving less. Pinning rescues any neurons, so the surrogates' "
            "score is none."
        )
    if math.isfinite(found.baseline_information) and not found.differs_from_baseline:
        yield (
            "The information cannot be told from that of the same weights shuffled, so do not "
            "quote it as structure that was learnt or forced."
        )
    if asked and found.maxent.tolerance > asked:
        yield (
            f"The fit reached a tolerance of only {found.maxent.tolerance:g}, not the {asked:g} "
            "that was asked for. To compare networks, give them all one that each can reach."
        )


def _cause_of_move(found: Evidence) -> str:
    if math.isnan(found.wider_move):
        return ""
    wider = f" With {WIDER} times as many neurons they move"
    if found.wider_move <= _CLEARLY_LESS * found.move:
        return f"{wider} {found.wider_move:.2f}, so having few neurons is a cause."
    return f"{wider} {found.wider_move:.2f} still, so having few neurons is not the main cause."


def notes(found: Evidence) -> Iterator[str]:
    settings, neurons = found.settings, found.core.neurons
    if _is_core(found):
        yield (
            f"The network has rank {settings['rank']}. Everything here speaks of its core, the "
            f"part of rank {found.rank} that keeps its performance. A core does not keep Dale's "
            "law, and has structure even if the network has none. To study the whole network, use "
            "sample_ensemble."
        )
    if settings.get("padded"):
        yield (
            "The trials end at different steps, and are filled up with steps that have no input "
            "and are not scored. Those were taken as padding, and the fit has no probes there."
        )
    yield from _baseline_notes(found)
    if found.pinned_tolerance < found.maxent.tolerance:
        yield (
            f"Surrogates were pinned to a tolerance of {found.pinned_tolerance:g}, and the fit "
            f"reached only {found.maxent.tolerance:g}. So the function costs more than is "
            "stated, and some of that may count as extra."
        )
    if found.wide is not None and not keeps_up(mean_scores(found.wide), "surrogate", CLOSE):
        miss, noise = found.wide.query("network == 'surrogate'")[["miss", "noise"]].mean()
        yield (
            f"Wide networks from the fit fall short of the original. They miss its function by a "
            f"relative squared error of {miss:.2g}, of which {min(noise, miss):.2g} is still "
            f"sampling noise; surrogates were pinned to {found.pinned_tolerance:g}."
        )
    if _has_few_neurons(found):
        yield (
            f"With only {neurons} neurons, little can be detected: the extra structure may be much "
            "larger than its bound."
        )
    yield from filter(None, [found.no_p_value, settings.get("test_note")])
    if found.maxent.bound_matters:
        yield (
            f"The fit holds incoming weights within {found.maxent.bound:.3g} standard "
            "deviations, or it would rely on a few huge neurons. The information depends on that."
        )
    if not found.maxent.settings["mixed"]:
        yield "The fit's chains mix too slowly, so its information and its neurons may be biased."
    fitted, held_out = settings["fitted_trials"], settings["held_out_trials"]
    distinct = settings.get("distinct_held_out", held_out)  # earlier versions did not count them
    if distinct < held_out or settings.get("distinct_fitted", fitted) < fitted:
        yield (
            f"Some trials repeat an input, and were kept together: {settings['distinct_fitted']} "
            f"distinct inputs were fitted, and {distinct} others held out."
        )
    if distinct < FEW_TRIALS:
        yield f"Only {distinct} trials were held out, so the scores are rough."
    if not settings["targets"]:
        yield "The trials have no targets, so the scores are errors against the network's outputs."


def _baseline_notes(found: Evidence) -> Iterator[str]:
    if found.baseline is None:
        yield (
            "This was made by version 0.1, which had no baseline, no wide networks, no error for "
            "the information, and a test that rejected too often. Run explain again."
        )
    elif len(failures := found.baseline["failure"][found.baseline["information"].isna()]):
        has_baseline = math.isfinite(found.baseline_information)
        rest = ", so the baseline rests on the others" if has_baseline else ""
        yield (
            f"{len(failures)} of {len(found.baseline)} shuffled networks could not be fitted at "
            f"this rank and tolerance{rest}. For the first: {failures.iloc[0].split('. ')[0]}."
        )
