"""The fresh sampler beside BlackJAX's SGNHT and the exact sampler, on one published network.

    pip install blackjax
    python -m benchmarks.ensemble_rivals FOLDER NAME [--seconds S]

FOLDER is that of `published_ensembles`. Every chain starts at one of the saved draws, keeps their
λ, gives all weights one mass, and draws its trials uniformly. Its bias is the share by which its
loss exceeds the level. Its speed is the rate at which its weights forget their past: with an
autocorrelation of exp(-t / τ), it makes 1 / 2τ effective draws in each second of one core.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.potential import Potential, loss_and_gradient
from maxent_ppl.nulls.ensemble.samplers import fresh
from maxent_ppl.nulls.ensemble.samplers.base import KernelParameters
from maxent_ppl.nulls.ensemble.samplers.pool import TrialPool

from . import published

POOL = 16_384
STEPS_A_CALL = 20
FORGOTTEN = 0.4  # the autocorrelation down to which it is followed

Step = Callable[[Any, jax.Array], tuple[Any, jax.Array]]  # the next state, and a loss


def measured(step: Step, state: Any, seconds: float, level: float) -> dict[str, float]:
    """The first third of the chain is left out."""
    steps = jax.jit(lambda s, key: jax.lax.scan(step, s, jax.random.split(key, STEPS_A_CALL)))
    jax.block_until_ready(steps(state, jax.random.key(0)))
    started, positions = time.process_time(), []
    losses: list[float] = []
    while time.process_time() - started < seconds:
        state, loss = steps(state, jax.random.key(len(losses)))
        positions.append(np.ravel(state.position) / np.linalg.norm(state.position))
        losses.append(float(loss.mean()))
    interval = (time.process_time() - started) / len(losses)
    points, kept = np.array(positions[len(losses) // 3 :]), losses[len(losses) // 3 :]
    for lag in range(1, len(points)):
        if (overlap := np.sum(points[lag:] * points[:-lag], 1).mean()) < FORGOTTEN:
            break
    return {
        "bias": float(np.mean(kept)) / level - 1,
        "draws a second": -np.log(overlap) / (2 * lag * interval),
    }


def rows(ensemble: mp.Ensemble, trials: mp.Trials, seconds: float) -> Iterator[dict[str, Any]]:
    network, groups, multiplier = ensemble.network, ensemble._groups, ensemble.multiplier
    assert network is not None
    potential = jax.device_put(Potential.of(network, trials[:32], groups, {}))
    spheres, pool = potential.spheres, TrialPool.of(trials)
    start = spheres.point(ensemble._states[ensemble._draws[-1, -1]])
    noisy = bool(getattr(network, "noise", 0))
    own_step = float(np.mean(ensemble.settings["step_sizes"]))
    measure = partial(measured, seconds=seconds, level=ensemble.level)

    sizes = {name: ensemble.settings[name] for name in ("history", "screening")}
    minibatch = ensemble.settings["minibatch"]
    sampler = fresh.FreshSampler(
        potential, np.zeros(0), pool, minibatch, tags_trials=noisy, **sizes
    )
    speeds, momentum = np.ones_like(spheres.sizes), spheres.normal(jax.random.key(0))

    def fresh_step(size: float, state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        values = multiplier, np.zeros(0), size, speeds, sampler.history
        parameters = KernelParameters(*map(jnp.float32, values))
        state, info = fresh.step(sampler, state, parameters, key)
        return state, info["loss"]

    for size in (own_step, own_step / 2):
        found = measure(partial(fresh_step, size), sampler.init(start, momentum))
        yield {"sampler": "fresh", "step": size, **found}

    def sgnht_step(
        size: float, friction: float, state: Any, key: jax.Array
    ) -> tuple[Any, jax.Array]:
        """A standard normal prior is uniform in direction, and the loss sees only that."""
        batch, losses = pool.minibatch(key, 32, tagged=noisy), []

        def gradient(z: jax.Array, batch: Any) -> jax.Array:
            on_spheres, pull_back = jax.vjp(spheres.normalised, z)
            loss, slope = potential.batch_loss_and_gradient(on_spheres, batch)
            losses.append(loss)
            return -multiplier * pull_back(slope)[0] - z

        kernel = blackjax.sgnht(gradient, alpha=friction)
        return kernel.step(jax.random.fold_in(key, 1), state, batch, size), losses[0]

    sizes_tried = own_step / np.array([2, 8], np.float32)
    # More friction hides more of the gradient's noise, but slows the chain.
    for size, friction in product(sizes_tried, np.array([4, 32, 256], np.float32)):
        state = blackjax.sgmcmc.sgnht.init(jax.device_put(start), jax.random.key(0), friction)
        found = measure(partial(sgnht_step, size, friction), state)
        yield {"sampler": f"sgnht, friction {friction:g}", "step": size, **found}

    # An upper bound: no step is rejected, it is as long as the fresh one, and τ is 1 unit of time.
    whole = Potential.of(network, trials[: ensemble.settings["fitted_trials"]], groups, {})
    jax.block_until_ready(loss_and_gradient(whole, start))
    started = time.process_time()
    jax.block_until_ready(loss_and_gradient(whole, start))
    rate = own_step / (2 * (time.process_time() - started))
    yield {"sampler": "exact, at best", "step": own_step, "bias": 0, "draws a second": rate}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("name", choices=published.ALL)
    parser.add_argument("--seconds", type=float, default=15)
    given = parser.parse_args()
    saved = mp.load(given.folder / f"{given.name}.nc")
    pool_trials = mp.Trials.draw(published.task_of(given.name), POOL, seed=1)
    print(
        pd.DataFrame(rows(saved, pool_trials, given.seconds)).to_string(
            float_format="{:.3g}".format
        )
    )
