"""Convert a recurrent network to a `Layer` of neurons, and back.

With J = m nᵀ / N and the step size a, the latent state follows κ += a (mean(n φ(x·z)) - κ). Here x
holds a neuron's incoming weights, and z is the layer's input, or probe:

    current form   x = (m, W, b, h0)   z = κ, then u, 1 and 0 low-pass filtered from 0, 0 and 1
    rate form      x = (m, W, b)       z = (κ, u, 1)
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from maxent_ppl.support import seeds
from maxent_ppl.support.activations import activation_named
from maxent_ppl.support.checks import Floats

from ..base import numbered
from ..layer import Layer
from .dynamics import integrate
from .factors import full_factors, singular_factors, with_fixed_signs
from .parameters import RNNParameters


class LayerView:
    """The neurons of `rnn` as a layer, with m and n in the basis of J's singular vectors.

    Attributes:
        layer: It has a column for every weight of the network's form, including any that the
            network lacks.
    """

    def __init__(self, rnn: RNNParameters) -> None:
        self.rnn, self.current = rnn, rnn.form == "current"
        self.reads_state = self.current and rnn.readout == "state"
        zeros = np.zeros(rnn.neurons)
        b = zeros if rnn.biases is None else rnn.biases
        self.h0 = zeros if rnn.initial_state is None else rnn.initial_state
        if rnn.m is None or rnn.n is None:
            m, n = full_factors(rnn.recurrent)
        else:
            m, n = singular_factors(rnn.m, rnn.n)
        self.m, self.n = with_fixed_signs(
            m, n, np.column_stack([rnn.input_weights, b, rnn.output_weights])
        )
        self.rank = m.shape[1]
        incoming = np.column_stack([self.m, rnn.input_weights, b])
        names = (*numbered("m", self.rank), *numbered("W", rnn.inputs), "b")
        if self.current:
            incoming, names = np.column_stack([incoming, self.h0]), (*names, "h0")
        # A readout of the state is linear in z, so it asks nothing of the neurons.
        outgoing = np.hstack([self.n, rnn.output_weights * (not self.reads_state)])
        readouts = ("readout",) if rnn.outputs == 1 else numbered("readout", rnn.outputs)
        outgoing_names = (*numbered("n", self.rank), *readouts)
        self.layer = Layer(incoming, outgoing, rnn.activation, names=(names, outgoing_names))

    def probes(
        self, rnn: RNNParameters, inputs: Float[np.ndarray, "trials steps inputs"], seed: seeds.Seed
    ) -> Float[np.ndarray, "trials steps incoming"]:
        """Return the probe z after each step in the current form, or before it in the rate form.

        `rnn` must be the network with this view's m and n.
        """
        kappa = np.empty((*inputs.shape[:2], 0))
        if self.rank:
            rates = activation_named(rnn.activation).function(self.h0) if self.current else self.h0
            first = np.broadcast_to(rates @ self.n / rnn.neurons, (len(inputs), 1, self.rank))
            later = integrate(rnn, inputs, seed).finite().kappa
            kappa = np.concatenate([first, later[:, :-1]], axis=1)
        ones = np.ones((*inputs.shape[:2], 1))
        constants = [ones, 0 * ones] if self.current else [ones]
        z = np.concatenate([kappa, inputs, *constants], axis=-1)
        if self.current:
            state = np.eye(z.shape[-1])[-1]
            for step in range(z.shape[1]):
                z[:, step] = state = state + rnn.step_size * (z[:, step] - state)
        return z[..., self.layer.used[0]]

    def weights_of(self, layer: Layer) -> dict[str, Floats | None]:
        """Return the arguments of `RNN` for the network that is made of this layer's neurons."""
        rnn, rank, new = self.rnn, self.rank, self.layer.with_neurons(layer)
        m, W, b, h0 = np.hsplit(new.incoming, np.cumsum([rank, rnn.inputs, 1]))
        n, readout = np.hsplit(new.outgoing, [rank])
        if self.reads_state:
            readout = _same_means(new.incoming, self.layer.incoming, rnn.output_weights)
        if not self.current:
            h0 = _same_means(new.outgoing, self.layer.outgoing, self.h0)
        if not rank:
            m = n = np.zeros((layer.neurons, 1))
        elif rnn.m is not None and rnn.m.shape[1] == rank:  # back to the network's own basis
            change = self.m.T @ rnn.m / rnn.neurons
            m, n = m @ change, n @ np.linalg.inv(change).T
        return {
            "m": m,
            "n": n,
            "input_weights": W,
            "output_weights": readout,
            "biases": None if rnn.biases is None else b,
            "initial_state": None if rnn.initial_state is None else h0,
        }


def _same_means(new: Floats, old: Floats, weights: Floats) -> Floats:
    """Find the least-norm weights w for which mean(w new) equals mean(weights old)."""
    sizes = np.linalg.norm(old, axis=0)
    new, old = (columns[:, sizes > 0] / sizes[sizes > 0] for columns in (new, old))
    return np.linalg.lstsq(new.T / len(new), old.T @ weights / len(old))[0]


def core_factors(
    rnn: RNNParameters, inputs: Float[np.ndarray, "trials steps inputs"], seed: seeds.Seed
) -> Callable[[int], dict[str, Float[np.ndarray, "neurons rank"]]]:
    """Return a function that gives, for any rank, the factors m and n of V Vᵀ J.

    The columns of V are the leading principal directions of the recurrent input J r.
    """
    activity = integrate(rnn, inputs, seed, moments=True).finite()
    if rnn.m is None or rnn.n is None:
        assert activity.drive_moments is not None
        V = np.linalg.eigh(activity.drive_moments).eigenvectors[:, ::-1]
    else:
        basis, triangle = np.linalg.qr(rnn.m)
        drive = activity.kappa[:, :-1].reshape(-1, rnn.m.shape[1]) @ triangle.T
        V = basis @ np.linalg.eigh(drive.T @ drive).eigenvectors[:, ::-1]

    def factors(rank: int) -> dict[str, Floats]:
        m = np.sqrt(rnn.neurons) * V[:, :rank]
        if rnn.m is None or rnn.n is None:
            return {"m": m, "n": rnn.recurrent.T @ m}
        return {"m": m, "n": rnn.n @ (rnn.m.T @ m) / rnn.neurons}

    return factors
