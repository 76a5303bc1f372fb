"""Two null models of a given network: its maximum-entropy surrogate, and a Gaussian control."""

from typing import TypeVar, cast

import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.contextual import ContextNetwork
from maxent_ppl.networks.interface import AnyNetwork, require_network, require_plain
from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.nulls.linear.pinning import fully_pinned_weights
from maxent_ppl.nulls.linear.solve import solve
from maxent_ppl.support import seeds
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.tasks.task import Task

_MAX_GAIN_SHIFT = 0.02  # root mean square; trained networks stay well below it

NetworkType = TypeVar("NetworkType", bound=AnyNetwork)


def surrogate(network: NetworkType, seed: seeds.Seed = 0) -> NetworkType:
    """Draw the most random network that has this network's gains, variances and couplings.

    The couplings are the network's linear response to each input in each context; see
    `Network.coupling`. The context weights are kept, and the other weights are redrawn by Gibbs
    sampling. The variances are matched exactly, because a few neurons can carry much of them. The
    network needs more than contexts × (inputs + 1) + 1 neurons, where m counts as an input.

    A non-linear surrogate also has no offset, mean(w φ(H_c)) = 0, since an offset would bias its
    choices. A recurrent surrogate therefore has a fixed point at κ = 0. There it has the variances
    and couplings of ``network.linearize()``, and the gains φ'(H). These gains are the original's if
    the original's fixed point is near 0, and there is a warning if they differ by more than 0.02
    (root mean square). A recurrent surrogate is read out along its own m, so any separate readout
    is dropped.

    >>> from maxent_ppl import input_selection
    >>> network = solve(input_selection(2), variance=2.0).sample(500)
    >>> np.allclose(surrogate(network).coupling, network.coupling)
    True
    """
    if not isinstance(given := require_network(network), ContextNetwork):
        raise InputError(
            f"surrogate linearises a network in each context, and {network!r} has no contexts. "
            "Use explain(network, trials).surrogate()."
        )
    seed, linear = seeds.as_int(seed), given.linearize()
    H, gains, activity = given.context_weights, linear.gains, None
    if H is not None:
        phi = activation_named(str(given.activation))
        activity = phi.function(H)
        if given.takes_steps:
            gains = phi.gain(H)
            _warn_if_shifted(gains, linear)
    maxent = solve(
        Task(linear.coupling),
        gains=gains,
        output_variance=linear.output_variance,
        input_variance=linear.input_variance,
    )
    w, I = fully_pinned_weights(maxent, gains, seeds.generator(seed, "surrogate"), activity)
    settings = {"source": "surrogate", "seed": seed}
    return cast(NetworkType, given.with_linear_weights(w, I, H, gains, settings))


def gaussian_control(network: NetworkType, seed: seeds.Seed = 0) -> NetworkType:
    """Draw new neurons from one Gaussian with the mean and covariance of the network's weights.

    Context weights are redrawn along with the rest. A network that has only gains keeps them, and
    its new weights are independent of them. A recurrent network with contexts is read out along its
    own m.
    """
    settings = {"source": "gaussian control", "seed": seeds.as_int(seed)}
    if not isinstance(given := require_plain(network), ContextNetwork):
        layer = given.as_layer()
        x, w = _gaussian_like([layer.incoming, layer.outgoing], seed)
        return cast(NetworkType, given.with_neurons(Layer(x, w, layer.activation), settings))
    (w, I), H, gains = given.linear_weights(), given.context_weights, None
    if H is None:
        (w, I), gains = _gaussian_like([w[:, None], I], seed), given.linearize().gains
    else:
        w, I, H = _gaussian_like([w[:, None], I, H], seed)
    return cast(NetworkType, given.with_linear_weights(w[:, 0], I, H, gains, settings))


def gaussian_of(
    weights: Float[np.ndarray, "neurons weights"],
) -> tuple[Float[np.ndarray, " weights"], Float[np.ndarray, "rank weights"]]:
    """Return the mean, and a triangular R such that Rᵀ R is the covariance, even if singular."""
    mean = weights.mean(0)
    return mean, np.asarray(np.linalg.qr((weights - mean) / np.sqrt(len(weights)), mode="r"))


def _gaussian_like(parts: list[Floats], seed: seeds.Seed) -> list[Floats]:
    mean, R = gaussian_of(weights := np.hstack(parts))
    noise = seeds.generator(seed, "gaussian control").standard_normal((len(weights), len(R)))
    return np.hsplit(mean + noise @ R, np.cumsum([part.shape[1] for part in parts[:-1]]))


def _warn_if_shifted(gains: Floats, linear: Network) -> None:
    shift = np.sqrt(np.mean((gains - linear.gains) ** 2))
    if shift > _MAX_GAIN_SHIFT:
        warn(
            f"The network's fixed points nearest zero lie as far out as |κ| = "
            f"{np.abs(linear.settings['kappa']).max():.3g}. The surrogate's lie at 0, so its gains "
            f"differ from the network's by {shift:.2g} (root mean square). Check the biases and "
            "the cue amplitude."
        )
