"""The callback itself, with no framework, so that every supported JAX is tried."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from maxent_ppl.networks.live.host import HostModel


class Square(HostModel):
    def __init__(self):
        super().__init__()
        self.weights = {"w": np.array([1 + 1e-12, 3.0])}

    def forward(self, weights, inputs, seed, gradients):
        w = weights["w"]
        return inputs * w**2, lambda given: [2 * w * (given * inputs).sum(0), given * w**2][
            :gradients
        ]


def test_float64_and_a_backward_pass_that_is_used_twice():
    model, u = Square(), np.array([[1.0, 2.0]])
    with jax.enable_x64(True):
        jacobian = jax.jit(jax.jacrev(model))(model.weights, u, jax.random.key(0))
    assert_allclose(jacobian["w"][0], np.diag(2 * model.weights["w"] * u[0]), rtol=1e-15)
