"""The non-linear solver against Adam, its Langevin step against bare arithmetic, and its growth."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

import maxent_ppl as mp
from maxent_ppl.networks.functions.elements import ACTIVATIONS
from maxent_ppl.nulls.nonlinear.solver.density import DualVector
from maxent_ppl.support.threads import one_blas_thread

from . import adam
from .measure import race, timed

_PATIENCE = 11  # times our seconds, after which the baseline is stopped
_MARGIN = 0.001  # nats, by which its dual may stay above ours

Solver = Callable[[int], mp.NonlinearMaxEnt]


def _decision_network(probes: int = 512) -> Solver:
    rnn = mp.maxent_rnn()
    layer, states = rnn.as_layer(), rnn.probes(rnn.default_trials(count=100))
    z = np.random.default_rng(0).permutation(states.reshape(-1, states.shape[-1]))[:probes]
    return lambda seed: mp.solve_nonlinear(
        mp.Responses(z, layer(z), layer.activation),
        incoming_variance=layer.incoming_variance,
        outgoing_variance=layer.outgoing_variance,
        seed=seed,
        progress=False,
    )


def _task(contexts: int, output: float, inputs: float, cues: float) -> Solver:
    return lambda seed: mp.solve_nonlinear(
        mp.input_selection(contexts),
        output_variance=output,
        input_variance=inputs,
        context_variance=cues,
        tolerance=0.01,
        seed=seed,
        progress=False,
    )


class Judge:
    """The dual, whose excess over its minimum is the divergence from the exact solution.

    It is measured by importance sampling from the chains that verified our result. That can only
    overlook mass which the baseline puts elsewhere, and so errs in the baseline's favour.
    """

    def __init__(self, maxent: mp.NonlinearMaxEnt) -> None:
        density, x = maxent.solution.density, maxent.solution.draws
        self.problem, ours = density.problem, density.multipliers
        self._activity = self.problem.project(x, np.eye(len(self.problem.probes)))
        self._squares = x**2 @ self.problem.membership
        # The residual that our entropy allows. For a task, it leaves room for fresh stimuli.
        slack = maxent.entropy - maxent.log_partition - self._linear(ours)
        self.allowed = slack / float(np.linalg.norm(ours.lam))
        self._ours = self._terms(ours)

    def _linear(self, of: DualVector) -> float:
        variances = of.alpha.sum() + of.beta @ self.problem.membership.sum(0)
        return float(variances - np.vdot(of.lam, self.problem.targets))

    def _terms(self, of: DualVector) -> np.ndarray:
        f = self._activity @ np.float32(of.lam)
        rest = self._linear(of) + self.allowed * np.linalg.norm(of.lam) - np.log(of.alpha).sum() / 2
        return f**2 @ (0.25 / of.alpha) - self._squares @ of.beta + rest

    def excess(self, theirs: DualVector) -> float:
        """Their dual less ours; infinite if they are too far apart to tell."""
        change = self._terms(theirs) - self._ours
        first, second = (logsumexp(power * change) - np.log(len(change)) for power in (1, 2))
        return float(first) if second - 2 * first < np.log(2) else np.inf


def _against_adam(name: str, seconds: float, maxent: mp.NonlinearMaxEnt) -> str:
    """Our time includes choosing the probes and verifying the result. Adam is spared both."""
    judge, theirs, compiling, excess = Judge(maxent), 0.0, 0.0, np.inf
    tuning = adam.FOR_TASKS if maxent.task else adam.FOR_NETWORK
    estimates = adam.estimates(judge.problem, judge.allowed, tuning)
    while excess > _MARGIN and theirs < _PATIENCE * seconds:
        run = timed(lambda _: next(estimates), 0)
        theirs, compiling = theirs + run.seconds, compiling + run.compiling
        with one_blas_thread():  # idle BLAS threads would spin while Adam is timed
            excess = judge.excess(run.result)
    over, left = ("over ", f", {excess:.2g} nats short") if excess > _MARGIN else ("", "")
    ratio = theirs / seconds
    return (
        f"| `solve_nonlinear`, {name} | {seconds:.3g} s | {over}{theirs:.3g} s{left} | "
        f"{over}{ratio:.3g}× | none, {compiling:.1f} s |"
    )


def _langevin_step(name: str, maxent: mp.NonlinearMaxEnt) -> str:
    density, kernel, rng = maxent.solution.density, maxent.solution.kernel, np.random.default_rng(0)
    problem, particles = density.problem, kernel.start(density, maxent.settings["particles"], rng)
    phi, lam = ACTIVATIONS[problem.activation], problem.spread(density.multipliers.lam)
    x, z, lam = (jax.numpy.float32(part) for part in (particles.x, problem.all_probes, lam))

    @jax.jit
    def bare(x: jax.Array, z: jax.Array, lam: jax.Array) -> tuple[jax.Array, jax.Array]:
        drive = x @ z
        activity, gains = jax.jvp(phi, (drive,), (jax.numpy.ones_like(drive),))
        return activity @ lam, gains @ (lam * z.T)

    return race(
        f"One Langevin step of {len(x):,} particles, {name}",
        one_blas_thread()(lambda _: kernel.hmc_step(density, particles, rng)),
        lambda _: bare(x, z, lam),
        calls=5,
    )


def _growth(name: str, job: Callable[[int], Callable[[int], Any]], size: int) -> Iterator[str]:
    """Ten times the size, against ten times the cost of the usual one."""
    costs = []
    for work in (job(10 * size), job(size)):
        seconds = timed(work, 0).seconds
        tracemalloc.start()
        work(0)
        costs.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    for what, unit, large, small in zip(("Time", "Memory"), ("s", "MB"), *costs, strict=True):
        ratio = 10 * small / large
        yield (
            f"| {what} for {10 * size:,} {name} | {large:.3g} {unit} | 10 × {small:.3g} {unit} | "
            f"{ratio:.3g}× | none |"
        )


def rows() -> Iterator[str]:
    solvers = {
        "rank-one decision network": _decision_network(),
        "K = 2": _task(2, 3, 2, 2),
        "K = 10": _task(10, 15, 2, 3.3),
    }
    solvers["K = 2"](1)  # imports are not timed
    runs = {name: timed(solver, 0) for name, solver in solvers.items()}
    for name, run in runs.items():
        yield _against_adam(name, run.seconds, run.result)
    for name, run in runs.items():
        yield _langevin_step(name, run.result)
    yield from _growth("probes solved", _decision_network, 512)
    sample = runs["rank-one decision network"].result.sample
    yield from _growth("neurons sampled", lambda neurons: partial(sample, neurons), 10_000)
