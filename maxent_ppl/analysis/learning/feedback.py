"""Feedback alignment: errors travel back through fixed random matrices, not the transposed weights.

The rule is that of Lillicrap, Cownden, Tweed and Akerman (2016), "Random synaptic feedback weights
support error backpropagation for deep learning". In a recurrent network, errors also travel back in
time through a random matrix.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from maxent_ppl.networks.custom import CustomNetwork

from .cases import STEP_SIZE, Case

FEEDBACK = "feedback for "  # begins the name of each random matrix
_SEED_OF_FEEDBACK = 1_000_000  # added to a network's, so that its feedback is unrelated to it

Weights = Mapping[str, Array]


def with_random_feedback(case: Case, seed: int) -> CustomNetwork:
    """`case.untrained(seed)`, as a network whose gradient is the update of feedback alignment.

    The random matrices are among its weights, and have a gradient of 0. They are drawn like the
    initial weights that they stand in for.
    """
    other = case.untrained(_SEED_OF_FEEDBACK + seed).weights
    sent_back = other.keys() & {"recurrent", "output_weights"}
    weights = case.untrained(seed).weights | {FEEDBACK + name: other[name] for name in sent_back}
    return CustomNetwork(_layer if case.task == "selection" else _rnn, weights)


def _product(rates: Array, matrix: Array, feedback: Array) -> Array:
    """``rates @ matrix``, whose derivative with respect to the rates is `feedback` instead."""
    held = jax.lax.stop_gradient(rates)
    return held @ matrix + (rates - held) @ feedback


def _layer(
    weights: Weights, inputs: Float[Array, "trials inputs"], key: PRNGKeyArray
) -> Float[Array, "trials 1"]:
    incoming = jnp.hstack([weights["input_weights"], weights["context_weights"]])
    readout, feedback = weights["output_weights"], weights[FEEDBACK + "output_weights"]
    return _product(jax.nn.relu(inputs @ incoming.T), readout, feedback)[:, None] / len(readout)


def _rnn(
    weights: Weights, inputs: Float[Array, "trials steps inputs"], key: PRNGKeyArray
) -> Float[Array, "trials steps outputs"]:
    recurrent, back_in_time = weights["recurrent"].T, weights[FEEDBACK + "recurrent"].T

    def step(state: Array, now: Array) -> tuple[Array, Array]:
        drive = (
            _product(jnp.tanh(state), recurrent, back_in_time) + now @ weights["input_weights"].T
        )
        state += STEP_SIZE * (drive - state)
        return state, jnp.tanh(state)

    first = jnp.zeros((len(inputs), len(recurrent)), recurrent.dtype)
    rates = jax.lax.scan(step, first, inputs.swapaxes(0, 1))[1].swapaxes(0, 1)
    readout, feedback = weights["output_weights"], weights[FEEDBACK + "output_weights"]
    return _product(rates, readout, feedback) / len(readout)
