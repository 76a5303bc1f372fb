import jax.numpy as jnp
import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.support import limits


def test_activity_that_no_machine_can_hold_is_refused():
    def function(weights, inputs, key):
        activity = inputs * jnp.sin(weights * jnp.arange(2.0**23)[:, None, None, None])
        return jnp.sort(activity * jnp.cos(jnp.arange(2.0**23)[:, None, None]), axis=0)[0, 0]

    network, trials = mp.CustomNetwork(function, np.float32([1])), mp.Trials(np.eye(3), np.eye(3))
    for call in (network.run, lambda trials: mp.train(network, trials)):
        with pytest.raises(mp.InputError, match="does not fit into memory.* fewer"):
            call(trials)


def test_other_errors_pass():
    with pytest.raises(KeyError), limits.refusing_out_of_memory("This", "Use less."):
        raise KeyError("weights")
