"""A network and what is held of it, checked and made ready for the chains."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from maxent_ppl.files.storage.kinds import kind_of
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.objective import Code, Objective, batch_size, distinct_trials, outputs_of
from maxent_ppl.support import limits, seeds
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.losses import trial_losses
from maxent_ppl.tasks.trials import Trials, scored_rows

from ..applied import reading_of
from ..groups import FIXED, Groups, Overrides, find_groups
from ..holding import Holding
from ..measurer import measured_trials
from ..potential import MatchCode, Potential, loss_and_gradient
from ..samplers.base import Position
from ..spheres import Spheres
from ..start import Arrays, with_start
from ..statistics import ACTIVITY
from .cost import CostModel
from .supply import TrialSupply

# A spring's width, over its statistic's slope in z. Left alone, the statistic would vary by about
# that slope, so this holds it closely, and is still far softer than a task.
_TIGHTNESS = 0.05
_PROBES = 24  # a weight behind a ReLU has a gradient at only half of them
_KEPT_POINTS = 2200  # as chains, as weights, and while they are saved
_FIRST_TRIALS = 128

Masks = dict[str, NDArray[np.bool_]]


@dataclass(frozen=True, kw_only=True)
class PreparedNetwork:
    """The network whose ensemble is drawn, with all that the chains need of it.

    Nothing in it depends on the seed.

    Attributes:
        potential: The loss on all the fitted trials if that is cheap, and else on a few of them.
        num_trials: The number of trials in that loss.
        merged_count: The number of distinct ones among them, if repeats are run only once.
        position: The network's own point on the spheres.
        loss: Its loss under that potential.
        held: Its values of the matched statistics.
        noisy: Whether its outputs depend on the random key.
    """

    network: AnyNetwork
    supply: TrialSupply
    groups: Groups
    cost: CostModel
    potential: Potential
    num_trials: int
    merged_count: int | None
    position: Position
    loss: float
    held: Float[np.ndarray, " matched"]
    noisy: bool

    @classmethod
    def of(
        cls,
        network: AnyNetwork,
        supply: TrialSupply,
        holding: Holding,
        overrides: Overrides,
        initial: Arrays | None = None,
    ) -> Self:
        reading, arrays = reading_of(network, supply.trials), named_leaves(network.weights)
        roles = reading.roles if reading else network.roles()
        grouped = partial(find_groups, arrays, roles, overrides, reading=reading)
        groups = grouped()
        size = int(groups.sizes.sum())
        limits.require_memory(
            4.0 * _KEPT_POINTS * size, f"An ensemble of {size:,} weights", "Freeze some arrays."
        )
        cost = CostModel.of(network, supply.trials)
        code = Code.of(network, supply.trials)
        noisy = _checked_noise(network, supply.trials, code)
        trials, merged_count = supply.trials[~supply.held_out], None
        if not noisy and (count := len(distinct_trials(trials)[0])) < len(trials):
            merged_count = count if cost.is_cheap(count) else None
        if not cost.is_cheap(merged_count or len(trials)):
            trials = supply.trials[supply.rows(_FIRST_TRIALS)]
        objective = Objective.of(network, trials, code, merge=merged_count is not None)
        # Statistics of the change exist only once the groups hold the initial weights.
        match = holding.statistics(network, supply.trials, groups) if initial is None else {}
        widths = np.ones(len(match), np.float32)
        potential = Potential(objective, Spheres.of(groups), MatchCode.of(match), widths)
        position = potential.spheres.point(groups.free(groups.weights))
        held, widths = _matched(potential, position)
        loss = _checked_loss(replace(potential, widths=widths), position)
        # The kinds that can be saved have no masks, only zeros.
        unused, acting = ({}, {}) if kind_of(network) else _probed_weights(potential, groups)
        if unused or acting or initial is not None:
            groups = grouped(unused, acting=acting)
            groups = groups if initial is None else with_start(groups, initial)
            match = holding.statistics(network, supply.trials, groups)
            potential = replace(potential, spheres=Spheres.of(groups), match=MatchCode.of(match))
            position = potential.spheres.point(groups.free(groups.weights))
            held, widths = _matched(potential, position)
        return cls(
            network=network,
            supply=supply,
            groups=groups,
            cost=cost.with_springs(
                sum(name.startswith(ACTIVITY) for name in match),
                len(measured_trials(supply.trials)),
            ),
            potential=replace(potential, widths=widths),
            num_trials=len(trials),
            merged_count=merged_count,
            position=position,
            loss=loss,
            held=held,
            noisy=noisy,
        )

    @property
    def widths(self) -> Float[np.ndarray, " matched"]:
        return np.asarray(self.potential.widths)

    @property
    def loss_of_silence(self) -> float:
        """The loss of a network whose outputs are always 0."""
        trials = self.supply.trials[self.supply.rows(self.num_trials)]
        return trials.loss(np.zeros_like(trials.targets))

    def potential_on(self, trials: Trials) -> Potential:
        objective = Objective.of(self.network, trials, self.potential.objective.code)
        return replace(self.potential, objective=objective)

    def losses(
        self, position: Position, trials: Trials, key: jax.Array
    ) -> Float[np.ndarray, " trials"]:
        """Each trial's share of the loss times their number, under the noise of `key`."""
        arrays = self.groups.filled(self.potential.spheres.free(position))
        weights = self.potential.objective.weights(arrays)
        code, size = self.potential.objective.code, batch_size(self.network, trials)
        with np.errstate(all="ignore"):
            outputs = outputs_of(code, weights, trials.inputs, size, key)
            return len(trials) * trial_losses(outputs, trials.loss_terms())


def _checked_noise(network: AnyNetwork, trials: Trials, code: Code) -> bool:
    """Whether the outputs depend on the key. Only this checks the labels against the logits."""
    rows = scored_rows(trials)[: batch_size(network, trials)]
    if trials.labels is not None:
        rows[-1] = trials.labels.reshape(len(trials), -1).max(1).argmax()
    some = trials[rows]
    with _refusing_untraceable():
        first, second = (
            outputs_of(code, network.weights, some.inputs, len(some), seeds.jax_key(0, "check", i))
            for i in range(2)
        )
    some.loss(first)
    return not np.array_equal(first, second, equal_nan=True)


def _probed_weights(potential: Potential, groups: Groups) -> tuple[Masks, Masks]:
    """Where gradients at many random points and inputs contradict the groups.

    Returns:
        The weights that never have one, such as masked ones; and those that have one, although the
        model's computation seemed to hide them, such as biases that share an array with a matrix.
    """
    rng, spheres, objective = seeds.generator(0, "unused"), potential.spheres, potential.objective
    scale, idle = np.sqrt(np.mean(objective.inputs**2)), np.ones(spheres.slots.size, bool)
    masked = {name: np.zeros(at.shape, bool) for name, at in groups.labels.items()} | groups.unused
    hidden = groups.free(masked)
    for _ in range(_PROBES):
        inputs = scale * rng.standard_normal(objective.inputs.shape, np.float32)
        z = spheres.point(spheres.centres + spheres.factors * rng.standard_normal(idle.size))
        probed = replace(potential, objective=replace(objective, inputs=inputs))
        gradient = np.ravel(loss_and_gradient(probed, z)[1])[spheres.slots]
        idle &= gradient == 0
        if not np.any(idle & ~hidden) and (idle[hidden].all() or not idle.any()):
            break

    def by_array(chosen: NDArray[np.bool_]) -> Masks:
        found = {name: (at != FIXED) & chosen[at] for name, at in spheres.places.items()}
        return {name: part for name, part in found.items() if part.any()}

    moving = {name: np.sum(at != FIXED) for name, at in groups.labels.items()}
    unused = {
        name: part for name, part in by_array(idle & ~hidden).items() if part.sum() < moving[name]
    }
    return unused, by_array(hidden & ~idle)


def _matched(potential: Potential, z: Position) -> tuple[np.ndarray, np.ndarray]:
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


@contextmanager
def _refusing_untraceable() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError) as error:
        if limits.ran_out_of_memory(error):
            raise
        raise InputError(
            "The chains need the gradient of the network's outputs with respect to its weights, "
            f"and JAX could not take it: {_first_line(error)} Write the function with jax.numpy, "
            "with lax.scan for its loops and no Python branch on an array's value."
        ) from error


def _checked_loss(potential: Potential, z: Position) -> float:
    """The loss, unless it or its gradient is of no use to the chains."""
    nudge = 0.01 * seeds.generator(0, "nudge").standard_normal(z.shape, np.float32)
    with _refusing_untraceable():
        loss, gradient = loss_and_gradient(potential, z)
        nearby = loss_and_gradient(potential, z + nudge * potential.spheres.used)[1]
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
    return float(loss)


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip('.')}."
