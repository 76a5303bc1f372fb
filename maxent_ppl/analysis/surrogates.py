"""Null models of a given network: its maximum-entropy surrogate, and the usual Gaussian control."""

from typing import Any, TypeVar, cast, overload

import numpy as np

from maxent_ppl.networks.interface import AnyNetwork, require_network
from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.rank_one import RankOneRNN
from maxent_ppl.nulls.linear.pinning import fully_pinned_weights
from maxent_ppl.nulls.linear.solve import solve
from maxent_ppl.support import seeds
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.tasks.task import Task

_GAIN_SHIFT = 0.02  # root mean square; well above what training leaves

Kind = TypeVar("Kind", bound=AnyNetwork)


@overload
def surrogate(network: RankOneRNN, seed: seeds.Seed = 0) -> RankOneRNN: ...
@overload
def surrogate(network: Network, seed: seeds.Seed = 0) -> Network: ...
def surrogate(network: Network | RankOneRNN, seed: seeds.Seed = 0) -> Network | RankOneRNN:
    """The most random network with the same context weights, gains, variances and couplings.

    A non-linear surrogate also has mean(w φ(H_c)) = 0. So a recurrent one has a fixed point at
    κ = 0, with the variances and couplings of ``network.linearize()`` and the gains φ'(H), which
    are the original's as far as its own fixed point is near 0. It is read out along its own m:
    a separate readout is dropped.

    >>> from maxent_ppl import input_selection
    >>> network = solve(input_selection(2), variance=2.0).sample(500)
    >>> np.allclose(surrogate(network).coupling, network.coupling)
    True
    """
    if not isinstance(require_network(network), Network | RankOneRNN):
        raise InputError(
            f"surrogate linearises a network in each context, and {network!r} has no contexts. "
            "Use explain(network, trials).surrogate()."
        )
    seed, linear = seeds.as_int(seed), network.linearize()
    H, gains, activity = network.context_weights, linear.gains, None
    if H is not None:
        phi = activation_named(network.activation)
        activity = phi.function(H)
        if isinstance(network, RankOneRNN):
            gains = phi.gain(H)
            _warn_if_shifted(gains, linear)
    maxent = solve(
        Task(linear.coupling),
        gains=gains,
        output_variance=linear.output_variance,
        input_variance=linear.input_variance,
    )
    w, I = fully_pinned_weights(maxent, gains, seeds.generator(seed, "surrogate"), activity)
    return _like(network, w, I, H, gains, {"source": "surrogate", "seed": seed})


def gaussian_control(network: Kind, seed: seeds.Seed = 0) -> Kind:
    """Independent neurons from one Gaussian with the mean and covariance of all the weights.

    Context weights are redrawn with the rest. A network that has only gains keeps them, and its
    new weights are independent of them. The control of a `RankOneRNN` is read out along its own m.
    """
    settings = {"source": "gaussian control", "seed": seeds.as_int(seed)}
    if isinstance(network, Network | RankOneRNN):
        return cast(Kind, _contextual_control(network, seed, settings))
    layer = require_network(network).as_layer()
    redrawn = _gaussian_like(np.hstack([layer.incoming, layer.outgoing]), seed)
    x, w = np.hsplit(redrawn, [layer.incoming.shape[1]])
    return cast(Kind, network.with_neurons(Layer(x, w, layer.activation), settings))


def _contextual_control(
    network: Network | RankOneRNN, seed: seeds.Seed, settings: dict[str, Any]
) -> Network | RankOneRNN:
    if isinstance(network, RankOneRNN):
        columns = [network.n, network.input_weights, network.m]
    else:
        columns = [network.output_weights, network.input_weights]
    width = np.column_stack(columns).shape[1]
    if network.context_weights is not None:
        columns.append(network.context_weights)
    w, I, H = np.hsplit(_gaussian_like(np.column_stack(columns), seed), [1, width])
    if isinstance(network, Network) and network.context_weights is None:
        return _like(network, w[:, 0], I, None, network.gains, settings)
    return _like(network, w[:, 0], I, H, None, settings)


def _gaussian_like(weights: Floats, seed: seeds.Seed) -> Floats:
    mean = weights.mean(0)
    # Rᵀ R is the covariance, even if that is singular or the columns differ vastly in scale.
    R = np.linalg.qr((weights - mean) / np.sqrt(len(weights)), mode="r")
    noise = seeds.generator(seed, "gaussian control").standard_normal((len(weights), len(R)))
    return mean + noise @ R


def _like(
    network: Network | RankOneRNN,
    w: Floats,
    I: Floats,
    H: Floats | None,
    gains: Floats | None,
    settings: dict[str, Any],
) -> Network | RankOneRNN:
    """A network of the same kind. For a recurrent one, w is n and the last input is m."""
    if isinstance(network, Network):
        return Network(w, I, gains, H, network.activation, settings)
    assert H is not None
    return RankOneRNN(I[:, -1], w, I[:, :-1], H, network.activation, settings=settings)


def _warn_if_shifted(gains: Floats, linear: Network) -> None:
    shift = np.sqrt(np.mean((gains - linear.gains) ** 2))
    if shift > _GAIN_SHIFT:
        warn(
            f"The network's fixed points nearest zero lie as far out as |κ| = "
            f"{np.abs(linear.settings['kappa']).max():.3g}. The surrogate's lie at 0, so its gains "
            f"differ from the network's by {shift:.2g} (root mean square). Check the biases and "
            "the cue amplitude."
        )
