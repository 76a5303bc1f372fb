"""The note on draws that leave the task to a few very large weights."""

import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.condensation import condensation_note
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.spheres import Spheres

N = 200


def note(*, large_in_draws, large_in_network=0, held=(), converged=False, neurons=N):
    """Large weights of 8 are planted among the outgoing ones, which are otherwise Gaussian."""
    rng = np.random.default_rng(0)

    def layer(count):
        outgoing = rng.standard_normal((neurons, 1))
        outgoing[:count] = 8
        return mp.Layer(rng.standard_normal((neurons, 2)), outgoing)

    network = layer(large_in_network)
    groups = find_groups(network.weights, network.roles(), Overrides())
    spheres = Spheres.of(groups)
    networks = [network, *(layer(large_in_draws) for _ in range(41))]
    own, *draws = (spheres.point(groups.free(one.weights)) for one in networks)
    draws = np.array([spheres.normalised(draw) for draw in draws])
    return condensation_note(
        groups, spheres, draws=draws, network=own, held=held, converged=converged
    )


def test_planted_weights_are_counted_and_the_note_gives_a_remedy():
    found = note(large_in_draws=2)
    assert "of outgoing lies in 2 of its 200 weights. In the network, 0%" in found
    share = int(found.partition("%")[0].split()[-1])
    assert share == pytest.approx(100 * 128 / (128 + N - 2), abs=2)
    assert "several times longer" in found
    assert 'match=["tails"]' in found


def test_it_gives_no_warning_or_remedy_that_does_not_apply():
    found = note(large_in_draws=2, held=["outgoing: tails"], converged=True)
    assert found.endswith("lies in such weights.")


@pytest.mark.parametrize("neurons", [3, 12, N])
def test_gaussian_draws_get_no_note(neurons):
    assert note(large_in_draws=0, neurons=neurons) is None


def test_draws_that_are_no_more_condensed_than_the_network_get_no_note():
    assert note(large_in_draws=2, large_in_network=2) is None
