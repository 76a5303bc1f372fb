"""Holding the overlap with the initial weights: the geometry, against brute force."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.linalg import null_space
from scipy.optimize import brentq

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.model import EnsembleModel
from maxent_ppl.nulls.ensemble.potential import Potential
from maxent_ppl.nulls.ensemble.spheres import Spheres
from maxent_ppl.nulls.ensemble.start import with_start
from maxent_ppl.nulls.ensemble.walls import uniform_points

START = np.float32([1.6, 0.9, 0.7, 0.3, 0.1, 1.1])
TRAINED = np.float32([1.2, 0.2, 1.3, 0.5, 0.6, 1.4])
TEACHER = np.float32([1.5, -0.3, 1.0, 0.2, 0.9, 1.0])
INPUTS = np.sqrt(6) * np.eye(6)  # so that the loss is |w - TEACHER|²
TRIALS = mp.Trials(INPUTS, INPUTS @ TEACHER[:, None])
RULES = {
    "free": ({}, -np.inf, np.inf),
    "signs": ({"signs": {"w": True}}, 0, np.inf),
    "bounds": ({"bounds": {"w": (0.1, 1.6)}}, 0.1, 1.6),
}


def _line(weights, inputs, key):
    return inputs @ weights["w"][:, None]


def by_rejection(low, high, count=400_000):
    """Uniform on all w with the length of TRAINED and its product with START, within the bounds."""
    along = START * (TRAINED @ START) / (START @ START)
    directions = np.random.default_rng(0).standard_normal((count, 5)) @ null_space(START[None]).T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = along + np.linalg.norm(TRAINED - along) * directions
    return points[((points >= low) & (points <= high)).all(1)]


def assert_held(draws, trained=TRAINED, start=START, rtol=1e-4):
    assert_allclose(np.sum(draws**2, -1), np.sum(trained**2), rtol)
    assert_allclose(draws @ start, trained @ start, rtol)


def assert_same_moments(draws, reference, effective, weights=None):
    """Each weight's mean and mean square, to four standard errors."""
    for power in (1, 2):
        mean = np.average(reference**power, 0, weights)
        sd = np.sqrt(np.average((reference**power - mean) ** 2, 0, weights))
        assert (np.abs((draws**power).mean(0) - mean) < 4 * sd / np.sqrt(effective)).all()


def spheres_of(trained, start, **overrides):
    groups = find_groups({"w": trained}, {}, Overrides(**overrides))
    return Spheres.of(with_start(groups, {"w": start}))


@pytest.mark.parametrize("rule", ["signs", "bounds"])
def test_points_among_walls_are_uniform(rule):
    overrides, low, high = RULES[rule]
    spheres = spheres_of(TRAINED, START, **overrides)
    draws = spheres.free(np.asarray(uniform_points(spheres, jax.random.key(0), 6000)))
    assert_held(draws)
    assert draws.min() >= low
    assert draws.max() <= high
    assert_same_moments(draws, by_rejection(low, high), effective=3000)
    with pytest.raises(AssertionError):  # the walls matter here
        assert_same_moments(draws, by_rejection(-np.inf, np.inf), effective=3000)


def test_weights_that_were_clamped_at_zero_leave_their_walls():
    rng = np.random.default_rng(0)
    start = np.float32(rng.uniform(size=400))
    trained = np.maximum(start + np.float32(rng.normal(-0.8, 0.6, 400)), 0)
    assert np.mean(trained == 0) > 0.6
    spheres = spheres_of(trained, start, zeros={"w": False})
    draws = spheres.free(np.asarray(uniform_points(spheres, jax.random.key(0), 30)))
    assert_held(draws, trained, start)
    assert draws.min() >= 0
    assert np.mean(draws < 1e-4) < 0.01
    changes = draws - draws.mean(0)
    assert abs(np.mean([np.corrcoef(trained, change)[0, 1] for change in changes[-10:]])) < 0.1
    assert np.mean(draws[:, trained == 0]) > 0.5 * draws.mean()


@pytest.mark.slow
def test_the_numpyro_model_has_the_same_walls():
    overrides, low, high = RULES["bounds"]
    network = mp.CustomNetwork(_line, {"w": TRAINED})
    groups = with_start(find_groups(network.weights, {}, Overrides(**overrides)), {"w": START})
    start = {"z": (TRAINED - groups.centres) / groups.scales}
    model = EnsembleModel(Potential.of(network, TRIALS, groups, {}), 0.0, np.zeros(0), start)
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params={"z": np.float32(start["z"])})
    draws = np.asarray(mcmc.get_samples()["w"])
    assert_held(draws, rtol=0.01)
    effective = effective_sample_size(draws[None]).min()
    assert effective > 100
    assert_same_moments(draws, by_rejection(low, high), effective)


def tilted(rule, level):
    """Points by rejection, and their weights exp(-λL) at the λ that gives this mean loss."""
    points = by_rejection(*RULES[rule][1:])
    losses = np.sum((points - TEACHER) ** 2, 1)
    multiplier = brentq(lambda x: np.average(losses, 0, np.exp(-x * losses)) - level, 0, 50)
    return points, np.exp(-multiplier * losses), multiplier


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "method"),
    [
        pytest.param("free", "exact", marks=pytest.mark.calibration),
        ("signs", "exact"),
        ("bounds", "fresh"),
    ],
)
def test_the_ensemble_is_the_tilted_uniform_distribution(rule, method):
    network = mp.CustomNetwork(_line, {"w": TRAINED})
    ensemble = mp.sample_ensemble(
        network,
        TRIALS,
        progress=False,
        held_out=0,
        method=method,
        initial={"w": START},
        information=method == "exact",
        effort=0.3,
        **RULES[rule][0],
    )
    draws = np.array([weights["w"] for weights in ensemble.weights])
    assert_held(draws)
    points, weights, multiplier = tilted(rule, ensemble.level)
    assert_same_moments(draws, points, min(len(draws) / 2, 200), weights)
    assert ensemble.multiplier == pytest.approx(multiplier, rel=0.3)
    if method == "exact":
        information = -multiplier * ensemble.level - np.log(weights.mean())
        assert abs(ensemble.information - information) < 3 * ensemble.information_error + 0.05
