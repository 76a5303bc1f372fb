"""Plain NumPyro models of a whole network, which any of NumPyro's kernels can run.

The weights have normal priors, and the likelihood is ``exp(-N error / (2 temperature))``.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from maxent_ppl.networks.functions.elements import ACTIVATIONS
from maxent_ppl.networks.training.loss import GAINS
from maxent_ppl.networks.training.stimuli import checked_stimuli, spread_stimuli
from maxent_ppl.support import checks, seeds
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.types import AnyArray, Shape

from ..linear.arguments import GAIN_KINDS

Hyperparameter: TypeAlias = float | Float[jax.Array, ""]  # a number, or the value of another site


def gain_modulated(
    target: Float[AnyArray, "contexts inputs"],
    neurons: int = 200,
    prior_variance: Hyperparameter = 2.0,
    temperature: Hyperparameter = 0.1,
    gains: str = "binary",
) -> None:
    """The linearised network, with a uniform prior on D and the error ``‖coupling - target‖²``.

    Args:
        target: `Task.target`, (contexts, inputs).
    """
    contexts, inputs = target.shape
    w, I = _weights(neurons, inputs, prior_variance)
    binary = checks.choice(gains, "gains", GAIN_KINDS) == "binary"
    gain = dist.Bernoulli(0.5) if binary else dist.Uniform()
    D = numpyro.sample("D", gain.expand([neurons, contexts]))
    error = jnp.sum((_record(w, I, D)["coupling"] - unshared(target)) ** 2)
    numpyro.factor("task", -neurons * error / (2 * temperature))


def nonlinear(
    target: Float[AnyArray, "contexts inputs"],
    stimuli: Float[AnyArray, "stimuli inputs"],
    neurons: int = 200,
    prior_variance: Hyperparameter = 2.0,
    temperature: Hyperparameter = 0.1,
    activation: str = "relu",
) -> None:
    """The non-linear network, whose output for stimulus u in context c is ``mean(w φ(I·u + H_c))``.

    Its error is ``Σ_c mean_u (output - target_c·u)² / mean(u²)``.

    Args:
        target: `Task.target`, (contexts, inputs).
        stimuli: The stimuli u, (stimuli, inputs), such as those of `white_stimuli`. Each is shown
            in every context.
    """
    target, stimuli = unshared((target, stimuli))
    w, I, H = nonlinear_prior(target.shape, neurons, prior_variance, activation)
    output = ACTIVATIONS[activation](stimuli @ I.T + H.T[:, None]) @ w / neurons
    error = len(target) * jnp.mean((output - target @ stimuli.T) ** 2) / jnp.mean(stimuli**2)
    numpyro.factor("task", -neurons * error / (2 * temperature))


def nonlinear_prior(
    shape: Shape, neurons: int, variance: Hyperparameter, activation: str
) -> tuple[
    Float[jax.Array, " neurons"],
    Float[jax.Array, "neurons inputs"],
    Float[jax.Array, "neurons contexts"],
]:
    """Sample the sites w, I and H of `nonlinear` from their prior, for a target of this shape."""
    slope = GAINS[checks.choice(activation, "activation", GAINS)]
    w, I = _weights(neurons, shape[1], variance)
    H = numpyro.sample("H", _prior(variance, neurons, shape[0]))
    _record(w, I, numpyro.deterministic("D", slope(H)))
    return w, I, H


def stimulus_count(stimuli: int | None, inputs: int) -> int:
    """Check the number of stimuli, or choose the default. The posterior's limit uses this too."""
    return max(32, 16 * inputs) if stimuli is None else checked_stimuli(stimuli)


def white_stimuli(count: int, inputs: int) -> Float[np.ndarray, "stimuli inputs"]:
    """Make fixed stimuli that are spread over [-1, 1], with mean(u uᵀ) exactly identity / 3.

    On them, a network that is linear in u has the same error in both models.
    """
    count = checks.count(count, "stimuli", minimum=2 * checks.count(inputs, "inputs"))
    u = spread_stimuli(count, inputs, seeds.generator(0, "posterior stimuli"))
    left, _, right = np.linalg.svd(u, full_matrices=False)
    return np.sqrt(count / 3) * left @ right


def summaries(
    w: Float[jax.Array, " neurons"],
    I: Float[jax.Array, "neurons inputs"],
    D: Float[jax.Array, "neurons contexts"],
) -> dict[str, Array]:
    """Compute moments that are invariant under permuting the neurons and (w, I) → (-w, -I)."""
    return {
        "output_variance": jnp.mean(w**2),
        "input_variance": jnp.mean(I**2, axis=0),
        "coupling": (D.T * w) @ I / len(w),
    }


def _record(w: Array, I: Array, D: Array) -> dict[str, Array]:
    return {name: numpyro.deterministic(name, x) for name, x in summaries(w, I, D).items()}


def _weights(neurons: int, inputs: int, variance: Hyperparameter) -> tuple[Array, Array]:
    w = numpyro.sample("w", _prior(variance, neurons))
    return w, numpyro.sample("I", _prior(variance, neurons, inputs))


def _prior(variance: Hyperparameter, *shape: int) -> dist.Distribution:
    return dist.Normal(0, jnp.sqrt(variance)).expand(shape).to_event()
