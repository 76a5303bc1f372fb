"""A small function, and networks that compute it with and without extra structure."""

from functools import cache

import numpy as np

import maxent_ppl as mp

# The last two inputs are always 0, so the function leaves their weights independent Gaussians.
_STIMULI = np.linspace(-1.5, 1.5, 64)
PROBES = np.column_stack([_STIMULI, np.ones(64), np.zeros((64, 2))])
TRIALS = mp.Trials(PROBES)


@cache
def fit():
    responses = mp.Responses(PROBES, 0.3 * _STIMULI**2 + 0.3 * _STIMULI)
    return mp.solve_nonlinear(
        responses, incoming_variance=2, outgoing_variance=6, tolerance=0.01, progress=False
    )


def correlated(layer, rho):
    """Adds -log(1 - ρ²) / 2 nats, and changes neither the function nor the variances."""
    x = layer.incoming.copy()
    x[:, 3] = rho * x[:, 2] + np.sqrt(1 - rho**2) * x[:, 3]
    return mp.Layer(x, layer.outgoing)


def folded(layer):
    """Adds log 2 nats: negating all of a tanh neuron's weights changes nothing that it does."""
    signs = np.sign(layer.incoming[:, :1])
    return mp.Layer(signs * layer.incoming, signs * layer.outgoing)


def two_sizes(layer, rng):
    """One idle weight is ±0.95 deviations with a little noise: its moments hide two clusters."""
    x = layer.incoming.copy()
    x[:, 2] = np.sqrt(2) * rng.normal(0.95 * rng.choice([-1, 1], len(x)), np.sqrt(1 - 0.95**2))
    return mp.Layer(x, layer.outgoing)


def two_sizes_nats():
    grid, width = np.linspace(-4, 4, 4001), np.sqrt(1 - 0.95**2)
    density = sum(np.exp(-((grid - c) ** 2) / (2 * width**2)) for c in (-0.95, 0.95))
    density /= np.trapezoid(density, grid)
    return np.trapezoid(density * (np.log(density) + (grid**2 + np.log(2 * np.pi)) / 2), grid)


def integrator(neurons=200, seed=0):
    """A rank-two network that sums its input, and trials that ask for the sign of the sum."""
    rng = np.random.default_rng(seed)
    m, W = rng.normal(size=(neurons, 2)), rng.normal(size=(neurons, 1))
    n = m * [1.0, 0.3] + W * [1.0, 0.5] + 0.5 * rng.normal(size=(neurons, 2))
    readout = m[:, :1] + 0.5 * rng.normal(size=(neurons, 1))
    signs = rng.choice([-1.0, 1.0], 200)
    inputs = 0.2 * signs[:, None, None] + 0.1 * rng.normal(size=(200, 15, 1))
    return mp.RNN(m=m, n=n, input_weights=W, output_weights=readout), mp.Trials(inputs, signs)


def untrained(neurons, seed, gain=1.0, rank=None, activation="tanh"):
    """Independent Gaussian weights, and trials with no targets. Rank 0 is feed-forward."""
    rng = np.random.default_rng(seed)
    W, readout = rng.normal(size=(neurons, 3)), rng.normal(size=(neurons, 1)) * neurons**0.5
    if rank == 0:
        return mp.Layer(W, readout, activation), mp.Trials(rng.normal(size=(200, 3)))
    if rank is None:
        J = {"recurrent": gain * rng.normal(size=(neurons, neurons)) / neurons**0.5}
    else:
        J = dict(zip("mn", gain * rng.normal(size=(2, neurons, rank)), strict=True))
    inputs = 0.5 * rng.normal(size=(200, 1, 3)) + 0.2 * rng.normal(size=(200, 25, 3))
    rnn = mp.RNN(input_weights=W, output_weights=readout, activation=activation, **J)
    return rnn, mp.Trials(inputs)
