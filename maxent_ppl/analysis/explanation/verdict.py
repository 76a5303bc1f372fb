"""An explanation's numbers in plain sentences."""

from collections.abc import Iterator

from ..contenders import keeps_up
from .evidence import Evidence

CLOSE = 0.03  # in accuracy, or in relative squared error
FAR = 0.3  # standard deviations; about as far as Gaussian neurons move, which ignore the task
_FEW_NEURONS = 300
_FEW_A_WEIGHT = 50  # neurons, for each weight that one has
_FEW_TRIALS = 50
_CLEARLY_FURTHER = 1.25
_VISIBLE = 0.1  # standard deviations


def _falls_short(explanation: Evidence, kind: str = "surrogate") -> bool:
    return not keeps_up(explanation.scores, kind, CLOSE)


def _score(explanation: Evidence, kind: str) -> str:
    value = explanation.scores[kind]
    return f"{value:.1%}" if explanation.measure == "accuracy" else f"{value:.2g}"


def performs(explanation: Evidence) -> str:
    if _falls_short(explanation):
        answer = "Maximally random networks fall short on this task"
    elif explanation.move > FAR:
        answer = "Maximally random networks of this size do this task only after a large adjustment"
    else:
        answer = "A maximally random network does this task"
    return (
        f"{answer}: on held-out trials the {explanation.measure.replace('_', ' ')} is "
        f"{_score(explanation, 'surrogate')} once the weights are adjusted by "
        f"{explanation.move:.2f} standard deviations, against {_score(explanation, 'original')} "
        "for the original; a single Gaussian population scores "
        f"{_score(explanation, 'Gaussian control')} as drawn, and "
        f"{_score(explanation, 'pinned Gaussian')} once adjusted by "
        f"{explanation.gaussian_move:.2f}."
    )


def forced(explanation: Evidence) -> str:
    maxent, sizes = explanation.maxent, explanation.structure["forced"].abs()
    at_least = "at least " * (explanation.pinned_tolerance < maxent.tolerance)
    mainly = f", most visibly in {sizes.idxmax()}" * bool(sizes.max() > _VISIBLE)
    return (
        f"Computing its function to a relative squared error of {maxent.tolerance:g} forces "
        f"{at_least}{maxent.information:.2f} nats of structure a neuron{mainly}."
    )


def extra(explanation: Evidence) -> str:
    (lower, upper), deviations = explanation.extra_interval, explanation.deviations
    subject = "its core" if explanation.rank < explanation.settings["rank"] else "the network"
    interval, p = f"95% interval {lower:.2f} to {upper:.2f}", explanation.p_value
    test = f"p ≤ {p:g}" if p <= 0.001 else f"p = {p:.2g}"
    if lower > 0:
        mainly = f", most clearly in {deviations.index[0]} ({test})" if len(deviations) else ""
        return (
            f"Beyond that, {subject} has at least {explanation.extra_information:.2f} nats a "
            f"neuron of extra structure ({interval}){mainly}."
        )
    found = f", though {deviations.index[0]} deviates ({test})" if len(deviations) else ""
    weak = f"; with only {explanation.core.neurons} neurons, little can be detected"
    return (
        f"Beyond that, the lower bound on extra structure in {subject} is "
        f"{explanation.extra_information:.2f} nats a neuron ({interval}), which is consistent with "
        f"none{found}{weak * _has_few_neurons(explanation)}."
    )


def _has_few_neurons(explanation: Evidence) -> bool:
    weights = len(explanation.maxent.alpha) + len(explanation.maxent.beta)
    return explanation.core.neurons < max(_FEW_NEURONS, _FEW_A_WEIGHT * weights)


def problems(explanation: Evidence) -> Iterator[str]:
    if _falls_short(explanation) and _falls_short(explanation, "core"):
        yield (
            f"The core of rank {explanation.rank} scores {_score(explanation, 'core')} on held-out "
            f"trials, against the network's {_score(explanation, 'original')}, so it misses part "
            "of the computation. More trials, or a higher rank, may help."
        )
    elif _falls_short(explanation):
        yield (
            f"Surrogates score {_score(explanation, 'surrogate')}, not within {CLOSE} of the "
            f"original's {_score(explanation, 'original')}, even when pinned to a relative squared "
            f"error of {explanation.pinned_tolerance:g}. The network relies on more precision, or "
            "on other states, than the fit holds. More varied trials may help."
        )
    if explanation.move > FAR:
        yield (
            f"To do the task, the surrogates' weights had to move {explanation.move:.2f} standard "
            f"deviations, where {FAR} counts as far. {explanation.core.neurons} neurons are too "
            "few for this function, so the distribution describes the network only roughly. "
            "A wider network would be described better."
        )


def notes(explanation: Evidence) -> Iterator[str]:
    settings, neurons = explanation.settings, explanation.core.neurons
    if explanation.rank < settings["rank"]:
        yield (
            f"The network has rank {settings['rank']}. Everything here speaks of its core, the "
            f"part of rank {explanation.rank} that does the task, which does not keep Dale's law."
        )
    if explanation.pinned_tolerance < explanation.maxent.tolerance:
        yield (
            f"Surrogates need a tolerance of {explanation.pinned_tolerance:g}, and the fit "
            f"reached only {explanation.maxent.tolerance:g}. So the function costs more than is "
            "stated, and some of that may count as extra."
        )
    gaussian = explanation.gaussian_move
    if gaussian < _CLEARLY_FURTHER * explanation.move and _falls_short(
        explanation, "Gaussian control"
    ):
        yield (
            f"Gaussian neurons needed hardly more pinning than those of the fit ({gaussian:.2f} "
            f"standard deviations against {explanation.move:.2f}), so the surrogates' success is "
            "weak evidence for the fit."
        )
    if _has_few_neurons(explanation):
        yield (
            f"With only {neurons} neurons, little can be detected: the extra structure may be much "
            "larger than its bound."
        )
    yield from filter(None, [explanation.no_p_value, settings.get("test_note")])
    if explanation.maxent.bound_matters:
        yield (
            f"The fit holds incoming weights within {explanation.maxent.bound:.3g} standard "
            "deviations, or it would rely on a few huge neurons. The information depends on that."
        )
    if not explanation.maxent.settings["mixed"]:
        yield "The fit's chains mix too slowly, so its information and its neurons may be biased."
    if settings["held_out_trials"] < _FEW_TRIALS:
        yield f"Only {settings['held_out_trials']} trials were held out, so the scores are rough."
    if not settings["targets"]:
        yield "The trials have no targets, so the scores are errors against the network's outputs."
