"""The study's ways of learning. Each takes a case and a seed, and gives a network."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.training.train import train
from maxent_ppl.nulls.ensemble import bayes
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.model import EnsembleModel
from maxent_ppl.nulls.ensemble.potential import Potential
from maxent_ppl.support import seeds

from .cases import Case

_MOST_STEPS = 30_000
_SMALL, _LARGE = 0.25, 2.0  # times the medium weights
_ADAM_RATE, _DECAY = 0.01, 0.3
_MOMENTUM = 0.9
NOISY_STEPS = (200, 2000, 20_000)
_WARMUP, _DRAWS = 60, 20


def _times(factors: dict[str, float]) -> optax.GradientTransformation:
    return optax.stateless(lambda updates, _: {n: factors[n] * x for n, x in updates.items()})


def _variances(case: Case) -> dict[str, float]:
    return {name: scale**2 for name, scale in case.scales.items()}


@cache  # one optimiser is compiled once
def _descent(case: Case) -> optax.GradientTransformation:
    return optax.chain(_times(_variances(case)), optax.sgd(case.rate))


@cache
def _adam(case: Case, decay: float) -> optax.GradientTransformation:
    steps = optax.chain(optax.scale_by_adam(), _times(case.scales))
    return optax.chain(steps, optax.add_decayed_weights(decay), optax.sgd(_ADAM_RATE))


@cache
def _noisy_descent(case: Case) -> optax.GradientTransformation:
    """Momentum, weight decay and noise, in the proportions that would end at the posterior.

    Its noise is seeded by the weights at which it starts, so that seeds share a compilation.
    """
    multiplier = bayes.multiplier_at(case.noise, case.trials())
    deviation = (2 * (1 - _MOMENTUM) / (case.rate * multiplier)) ** 0.5

    def init(weights: Any) -> jax.Array:
        first = jnp.ravel(weights["output_weights"])[0]
        return jax.random.key(jax.lax.bitcast_convert_type(first, jnp.uint32))

    def update(updates: Any, key: Any, weights: Any = None) -> tuple[Any, jax.Array]:
        key, own = jax.random.split(key)
        noise = optax.tree.random_like(own, updates)
        return {n: x + deviation * case.scales[n] * noise[n] for n, x in updates.items()}, key

    return optax.chain(
        _times(_variances(case)),
        optax.GradientTransformation(init, update),
        optax.add_decayed_weights(1 / multiplier),
        optax.sgd(case.rate, _MOMENTUM),
    )


def _trained(case: Case, network: Any, optimizer: Any, steps: int, tolerance: float) -> Any:
    how = {"optimizer": optimizer, "steps": steps, "tolerance": tolerance}
    return train(network, case.trials(), **how, progress=False)


@lru_cache(maxsize=64)
def descent(case: Case, seed: int, factor: float = 1.0) -> Any:
    start = case.untrained(seed, factor)
    return _trained(case, start, _descent(case), _MOST_STEPS, case.tolerance)


def adam(case: Case, seed: int, decay: float = 0.0) -> Any:
    return _trained(case, case.untrained(seed), _adam(case, decay), _MOST_STEPS, case.tolerance)


def noisy(case: Case, seed: int, steps: int, factor: float = 1.0) -> Any:
    return _trained(case, descent(case, seed, factor), _noisy_descent(case), steps, 0)


@cache
def _posterior_sampler(case: Case) -> tuple[Any, EnsembleModel, Any]:
    network, trials = case.untrained(0), case.trials()
    groups = find_groups(named_leaves(network.weights), network.roles(), Overrides())
    multiplier = bayes.multiplier_at(case.noise, trials)
    start = {"z": np.zeros(groups.sizes.sum(), np.float32)}
    model = EnsembleModel(Potential.of(network, trials, groups, {}), multiplier, np.zeros(0), start)
    model = bayes.with_prior(model, groups, _variances(case))
    return groups, model, bayes.stock_nuts(model, _WARMUP, _DRAWS, progress=False)


def posterior(case: Case, seed: int) -> Any:
    """The last draw of a chain of stock NUTS, whose prior is that of the medium initial weights.

    It starts where descent from small weights ended, so a chain that stood still would not pass.
    """
    groups, model, sampler = _posterior_sampler(case)
    start = descent(case, seed, _SMALL)
    z = groups.free({name: start.weights[name] / scale for name, scale in case.scales.items()})
    with jax.enable_x64(False):
        sampler.run(seeds.jax_key(seed, "posterior"), init_params={"z": np.float32(z)})
    last = np.asarray(sampler.get_samples()["z"][-1:])
    return start.with_weights(groups.filled(bayes.free_weights(model, last)[0]))


DESCENT, ADAM = "descent, medium", "Adam"
WAYS: dict[str, Callable[[Case, int], Any]] = {
    "untrained": Case.untrained,
    "descent, small": partial(descent, factor=_SMALL),
    DESCENT: descent,
    "descent, large": partial(descent, factor=_LARGE),
    ADAM: adam,
    "Adam, decay": partial(adam, decay=_DECAY),
    **{f"noisy, {steps:,} steps": partial(noisy, steps=steps) for steps in NOISY_STEPS},
    **{
        f"small, noisy, {steps:,} steps": partial(noisy, steps=steps, factor=_SMALL)
        for steps in NOISY_STEPS
    },
    "posterior": posterior,
}
