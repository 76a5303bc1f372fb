"""The study's ways of learning. Each takes a case and a seed, and gives a network."""

from collections.abc import Callable
from functools import cache, lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpyro.infer import MCMC

from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.networks.training.train import train
from maxent_ppl.nulls.ensemble import bayes
from maxent_ppl.nulls.ensemble.groups import Groups, Overrides, find_groups
from maxent_ppl.nulls.ensemble.model import EnsembleModel
from maxent_ppl.nulls.ensemble.potential import Potential
from maxent_ppl.support import seeds
from maxent_ppl.support.types import PyTree

from .cases import Case, CaseNetwork
from .feedback import FEEDBACK, with_random_feedback

_MOST_STEPS = 30_000
_SMALL = 0.25  # times the medium weights
_ADAM_RATE = 0.01
_MOMENTUM = 0.9
_NOISY_STEPS = 2000
_WARMUP, _DRAWS = 60, 20


def _times(factors: dict[str, float]) -> optax.GradientTransformation:
    """Multiplies each array's update by its factor. The matrices of feedback never change."""

    def scaled(updates: PyTree, _: PyTree) -> PyTree:
        return {n: (0 if n.startswith(FEEDBACK) else factors[n]) * x for n, x in updates.items()}

    return optax.stateless(scaled)


def _variances(case: Case) -> dict[str, float]:
    return {name: scale**2 for name, scale in case.scales.items()}


@cache  # one optimiser is compiled once
def _descent(case: Case) -> optax.GradientTransformation:
    return optax.chain(_times(_variances(case)), optax.sgd(case.rate))


@cache
def _adam(case: Case) -> optax.GradientTransformation:
    return optax.chain(optax.scale_by_adam(), _times(case.scales), optax.sgd(_ADAM_RATE))


@cache
def _noisy_descent(case: Case) -> optax.GradientTransformation:
    """Momentum, weight decay and noise, in the proportions that would end at the posterior.

    Its noise is seeded by the weights at which it starts, so that seeds share a compilation.
    """
    multiplier = bayes.multiplier_at(case.noise, case.trials())
    deviation = (2 * (1 - _MOMENTUM) / (case.rate * multiplier)) ** 0.5

    def init(weights: PyTree) -> jax.Array:
        first = jnp.ravel(weights["output_weights"])[0]
        return jax.random.key(jax.lax.bitcast_convert_type(first, jnp.uint32))

    def update(updates: PyTree, key: PyTree, params: PyTree = None) -> tuple[PyTree, jax.Array]:
        key, own = jax.random.split(key)
        noise = optax.tree.random_like(own, updates)
        return {n: x + deviation * case.scales[n] * noise[n] for n, x in updates.items()}, key

    return optax.chain(
        _times(_variances(case)),
        optax.GradientTransformation(init, update),
        optax.add_decayed_weights(1 / multiplier),
        optax.sgd(case.rate, _MOMENTUM),
    )


def _trained(
    case: Case,
    start: AnyNetwork,
    optimizer: optax.GradientTransformation,
    *,
    steps: int | None = None,
) -> CaseNetwork:
    """Train for this many steps, or by default until the case's tolerance is reached."""
    trained = train(
        start,
        case.trials(),
        optimizer=optimizer,
        steps=steps or _MOST_STEPS,
        tolerance=0 if steps else case.tolerance,
        progress=False,
    )
    network = case.untrained(0)
    return network.with_weights({name: trained.weights[name] for name in network.weights})


@lru_cache(maxsize=64)
def descent(case: Case, seed: int, factor: float = 1.0) -> CaseNetwork:
    """Gradient descent, from initial weights that are `factor` times the medium ones."""
    return _trained(case, case.untrained(seed, factor), _descent(case))


def adam(case: Case, seed: int) -> CaseNetwork:
    return _trained(case, case.untrained(seed), _adam(case))


def feedback_alignment(case: Case, seed: int, steps: int | None = None) -> CaseNetwork:
    """Like `descent` from medium weights, but with errors sent back through random matrices."""
    return _trained(case, with_random_feedback(case, seed), _descent(case), steps=steps)


def noisy(case: Case, seed: int) -> CaseNetwork:
    """Langevin dynamics, from where descent from small weights ended."""
    return _trained(case, descent(case, seed, _SMALL), _noisy_descent(case), steps=_NOISY_STEPS)


@cache
def _posterior_sampler(case: Case) -> tuple[Groups, EnsembleModel, MCMC]:
    network, trials = case.untrained(0), case.trials()
    groups = find_groups(named_leaves(network.weights), network.roles(), Overrides())
    multiplier = bayes.multiplier_at(case.noise, trials)
    start = {"z": np.zeros(groups.sizes.sum(), np.float32)}
    model = EnsembleModel(Potential.of(network, trials, groups, {}), multiplier, np.zeros(0), start)
    model = bayes.with_prior(model, groups, _variances(case))
    return groups, model, bayes.stock_nuts(model, _WARMUP, _DRAWS, progress=False)


def posterior(case: Case, seed: int) -> CaseNetwork:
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


DESCENT, ADAM, POSTERIOR = "descent, medium", "Adam", "posterior"
WAYS: dict[str, Callable[[Case, int], CaseNetwork]] = {
    "descent, small": partial(descent, factor=_SMALL),
    DESCENT: descent,
    ADAM: adam,
    "feedback alignment": feedback_alignment,
    f"small, noisy, {_NOISY_STEPS:,} steps": noisy,
    POSTERIOR: posterior,
}
