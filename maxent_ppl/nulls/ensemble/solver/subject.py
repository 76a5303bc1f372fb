"""A network and its trials, checked and made ready for the chains."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import NDArray

from maxent_ppl.files.roles.remedies import does_task
from maxent_ppl.files.storage.kinds import kind_of
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.objective import outputs_of
from maxent_ppl.support import limits, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.trials import Trials, scored_rows

from ..groups import FIXED, Groups, Overrides, find_groups
from ..mcmc import loss_and_gradient
from ..potential import MatchCode, Potential, Statistics
from ..spheres import Spheres

# A spring's width, over its statistic's slope in z. Left alone, the statistic would vary by about
# that slope, so this holds it closely, and is still far softer than a task.
_TIGHTNESS = 0.05
_PROBES = 24  # a weight behind a ReLU has a gradient at only half of them
_KEPT_POINTS = 1200  # as chains, as weights, and while they are saved


@dataclass(frozen=True)
class Subject:
    """What decides the distribution. No seed enters it.

    Attributes:
        held_out: Which trials are.
        z, loss, held: The network's own point, its loss, and its matched statistics.
        probe: A few numbers that change whenever the code of the network or of `match` does.
    """

    network: AnyNetwork
    trials: Trials
    held_out: NDArray[np.bool_]
    groups: Groups
    potential: Potential
    z: NDArray[Any]
    loss: float
    held: NDArray[Any]
    probe: tuple[str, ...]

    @classmethod
    def of(
        cls,
        network: AnyNetwork,
        trials: Trials,
        share: float,
        match: Statistics,
        overrides: Overrides,
    ) -> Self:
        if trials.targets is None:
            raise InputError("The ensemble needs a task. Give Trials with targets or labels.")
        held_out = _held_out(trials, share)
        described = named_leaves(network.weights), network.roles(), overrides
        groups = find_groups(*described)
        size = int(groups.sizes.sum())
        limits.require_memory(
            4.0 * _KEPT_POINTS * size, f"An ensemble of {size:,} weights", "Freeze some arrays."
        )
        network.run(trials[:2])  # its errors name what does not fit
        potential = Potential.of(network, trials[~held_out], groups, match)
        z = potential.spheres.point(groups.free(groups.weights))
        held, widths = _matched(potential, z)
        loss, slope = _checked_loss(replace(potential, widths=widths), z)
        # The kinds that can be saved have no masks, only zeros.
        if unused := {} if kind_of(network) else _unused(potential, groups):
            groups = find_groups(*described, unused)
            potential = replace(potential, spheres=Spheres.of(groups))
            z = potential.spheres.point(groups.free(groups.weights))
            held, widths = _matched(potential, z)
        potential = replace(potential, widths=widths)
        # Only this checks the labels against the logits.
        size, key = potential.objective.inputs.shape[1], seeds.jax_key(0, "check")
        trials.loss(outputs_of(potential.objective.code, network.weights, trials.inputs, size, key))
        probe = tuple(f"{value:.3g}" for value in (loss, slope, *held, *widths))
        return cls(network, trials, held_out, groups, potential, z, loss, held, probe)

    @property
    def fitted(self) -> Trials:
        return self.trials[~self.held_out]


def as_labels(network: AnyNetwork, trials: Trials) -> Trials | None:
    """The trials with labels for targets, if the network's outputs can only be logits.

    Such a network chooses rightly with a squared error above that of silence, which any random
    network would match.
    """
    if trials.labels is not None or trials.answers is None or trials.targets is None:
        return None
    some = trials[scored_rows(trials)[:256]]
    outputs, y = network.run(some), trials.targets
    if some.relative_error(outputs) < 1 or not does_task(some.score(outputs), some):
        return None
    known = ~np.isnan(y).any(-1)
    if y.shape[-1] == 1 and set(y[known].flat) == {-1, 1}:
        labels = y[..., 0] > 0
    elif set(y[known].flat) == {0, 1} and (y[known].sum(-1) == 1).all():
        labels = np.nan_to_num(y).argmax(-1)
    else:
        return None
    mask = None if trials.mask is None else trials.mask.mean(-1)
    layout: dict[str, Any] = {"lengths": trials.lengths, "time_first": False, "fixation": None}
    return Trials(trials.inputs, labels=np.where(known, labels, -1), mask=mask, **layout)


def _held_out(trials: Trials, share: float) -> NDArray[np.bool_]:
    """Of the trials that score something."""
    scored = scored_rows(trials)
    count = max(round(share * len(scored)), 1) if share else 0
    if count >= len(scored):
        raise InputError(
            f"Holding out {share:.0%} of {len(scored)} trials leaves none. Give more trials, or "
            "held_out=0 if these are all that the task has."
        )
    chosen = seeds.generator(0, "held out").permutation(scored)[:count]
    return np.isin(np.arange(len(trials)), chosen)


def _unused(potential: Potential, groups: Groups) -> dict[str, NDArray[np.bool_]]:
    """Weights with no gradient at any of many random points and inputs, such as masked ones."""
    rng, spheres, objective = seeds.generator(0, "unused"), potential.spheres, potential.objective
    scale, idle = np.sqrt(np.mean(objective.inputs**2)), np.ones(spheres.slots.size, bool)
    for _ in range(_PROBES):
        inputs = scale * rng.standard_normal(objective.inputs.shape, np.float32)
        z = spheres.point(spheres.factors * rng.standard_normal(idle.size))
        probed = replace(potential, objective=replace(objective, inputs=inputs))
        gradient = loss_and_gradient(probed, z)[1]
        if not (idle := idle & (np.ravel(gradient)[spheres.slots] == 0)).any():
            return {}
    found = {name: (at != FIXED) & idle[at] for name, at in spheres.places.items()}
    moving = {name: np.sum(at != FIXED) for name, at in groups.labels.items()}
    return {name: part for name, part in found.items() if 0 < part.sum() < moving[name]}


def _matched(potential: Potential, z: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The network's value of each statistic, and the width of the spring that holds it."""
    values, widths = [], []
    for name, statistic in potential.match.functions.items():
        one = replace(potential, match=MatchCode.of({name: statistic}))
        try:
            value, slope = jax.jit(jax.value_and_grad(lambda z, one=one: one.matched(z)[0]))(z)
        except (TypeError, ValueError, KeyError, AttributeError, NotImplementedError) as error:
            raise InputError(
                f"match[{name!r}] must take the weights, {list(potential.spheres.places)}, and "
                f"give one number, by code that JAX can differentiate: {_first_line(error)}"
            ) from error
        along = float(np.linalg.norm(potential.spheres.tangent(z, slope)))
        if not np.isfinite([value, along]).all():
            raise InputError(f"match[{name!r}] or its gradient is not finite. Use a smoother one.")
        if along <= 1e-4 * np.linalg.norm(slope):
            raise InputError(
                f"match[{name!r}] does not change as the weights move. Scales and zeros are kept "
                "already, so leave it out; and replace a count or a threshold by a smooth function."
            )
        values.append(float(value))
        widths.append(_TIGHTNESS * along)
    return np.array(values), np.array(widths, np.float32)


def _checked_loss(potential: Potential, z: NDArray[Any]) -> tuple[float, float]:
    """The loss, and the length of its gradient at a point nearby."""
    nudge = 0.01 * seeds.generator(0, "nudge").standard_normal(z.shape, np.float32)
    try:
        loss, gradient = loss_and_gradient(potential, z)
        nearby = loss_and_gradient(potential, z + nudge * potential.spheres.used)[1]
    except InputError:
        raise
    except (TypeError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError) as error:
        raise InputError(
            "The chains need the gradient of the network's outputs with respect to its weights, "
            f"and JAX could not take it: {_first_line(error)} Write the function with jax.numpy, "
            "with lax.scan for its loops and no Python branch on an array's value."
        ) from error
    if not np.isfinite(loss):
        raise InputError(
            "The network's loss is not finite: its activity overflows in single precision, or its "
            "outputs are NaN. Check the scale of the weights and the inputs, and the activation."
        )
    if not np.isfinite(gradient).all():
        raise InputError(
            "The gradient of the network's loss is not finite. Look for a square root, a norm or "
            "a logarithm of 0 in its code; for a chaotic network, use shorter trials."
        )
    if not np.any(nearby):
        raise InputError(
            "The network has no gradient: its loss does not change with small changes of the free "
            "weights. Replace steps, argmax and detached tensors by smooth functions."
        )
    return float(loss), float(np.linalg.norm(nearby))


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip('.')}."
