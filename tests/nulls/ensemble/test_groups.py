import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.networks.interface import Role
from maxent_ppl.nulls.ensemble.groups import FIXED, Overrides, find_groups
from maxent_ppl.nulls.ensemble.spheres import Spheres

SIGNS = np.where(np.arange(20) < 15, 1.0, -1.0)


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def dale():
    return np.abs(normal(20, 20)) * SIGNS * (1 - np.eye(20))


def groups_of(roles=None, overrides=None, **weights):
    return find_groups(weights, roles or {}, Overrides(**overrides or {}))


def test_an_array_is_one_group_unless_its_role_splits_it():
    roles = {"W": Role("input", by_column=True), "U": Role("recurrent", 1, ("reset", "update"))}
    groups = groups_of(roles, W=normal(6, 2), U=normal(6, 12), b=normal(6))
    assert groups.names == ("W 1", "W 2", "U, reset gate", "U, update gate", "b")
    assert groups.scales[3] == pytest.approx(np.sqrt(np.mean(normal(6, 12)[:, 6:] ** 2)))
    assert not groups.free(groups.signs).any()


@pytest.mark.parametrize("transposed", [False, True])
def test_dales_law_gives_four_signed_blocks_in_either_orientation(transposed):
    table = groups_of(J=dale().T if transposed else dale()).table()
    assert table["weights"].to_dict() == {
        "J, from E to E": 15 * 14,
        "J, from E to I": 75,
        "J, from I to E": 75,
        "J, from I to I": 20,
        "J, zeros": 20,
    }
    assert list(table["sign"][:4]) == ["positive"] * 2 + ["negative"] * 2


def test_a_readout_keeps_the_signs_only_if_it_has_them():
    obeying = np.abs(normal(20)) * SIGNS
    groups = groups_of(J=dale(), obeying=obeying, free=normal(20))
    np.testing.assert_array_equal(groups.signs["obeying"], SIGNS)
    assert not groups.signs["free"].any()


def test_signs_that_could_be_chance_are_not_kept():
    groups = groups_of(few=np.abs(normal(8)), many=np.abs(normal(40)))
    assert list(groups.table()["sign"]) == ["either", "positive"]


def test_what_cannot_move_is_fixed():
    groups = groups_of(w=normal(5), alone=np.array(2.0), zero=np.zeros(3), count=np.arange(4))
    assert groups.names == ("w",)


def test_overrides():
    J, hub = dale(), np.arange(20)[:, None] == 0
    overrides = {
        "groups": {"J": "array", "W": "rows"},
        "signs": {"J": False, "b": True},
        "zeros": {"J": False},
        "frozen": {"J": hub},
    }
    groups = groups_of(None, overrides, J=J, W=normal(2, 5), b=normal(5))
    assert groups.names == ("J", "W 1", "W 2", "b")
    np.testing.assert_array_equal(groups.labels["J"] == FIXED, np.broadcast_to(hub, J.shape))
    np.testing.assert_array_equal(groups.signs["b"], np.sign(normal(5)))
    assert not groups.signs["J"].any()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"frozen": ["V"]}, r"names \['V'\], but the network's arrays are \['W'\]"),
        ({"frozen": "W"}, "No weight is free"),
        ({"groups": {"W": "blocks"}}, "rows"),
        ({"groups": {"W": np.arange(7)}}, r"broadcast to \(2, 5\)"),
        ({"signs": {"W": 0.5}}, "True, False"),
        ({"zeros": True}, "must be a dict"),
    ],
)
def test_bad_overrides(overrides, message):
    with pytest.raises(mp.InputError, match=message):
        groups_of(None, overrides, W=normal(2, 5))


def test_any_point_of_the_spheres_keeps_scales_signs_and_zeros():
    groups = groups_of({"W": Role("input", by_column=True)}, J=dale(), W=normal(20, 3))
    spheres = Spheres.of(groups)
    own = spheres.point(groups.free(groups.weights))
    np.testing.assert_allclose(groups.filled(spheres.free(own))["J"], dale(), rtol=1e-6)
    z = np.asarray(spheres.normalised(np.float32(normal(*own.shape)) * spheres.used))
    drawn = groups.filled(spheres.free(z))
    np.testing.assert_array_equal(np.sign(drawn["J"]), np.sign(dale()))
    assert np.sum(drawn["J"][15:, :15] ** 2) == pytest.approx(np.sum(dale()[15:, :15] ** 2))
    np.testing.assert_allclose(np.sum(drawn["W"] ** 2, 0), np.sum(normal(20, 3) ** 2, 0), 1e-6)
    for name, traced in spheres.arrays(z, dict(groups.weights)).items():
        np.testing.assert_allclose(traced, drawn[name], rtol=1e-6)
