"""Time and memory at ten times the usual size. Each size runs in a process of its own."""

import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from typing import Any

import numpy as np
import psutil
from scipy.signal import lfilter

import maxent_ppl as mp

from .measure import timed

_LONG = 4  # seconds, beyond which one run is timing enough


def _solved(contexts: int, gains: str = "binary") -> mp.MaxEnt:
    variance = 3.0 if gains == "binary" else (40 * contexts) ** 0.5
    return mp.solve(mp.input_selection(contexts), variance, gains)


def _chains(contexts: int, draws: int, gains: str = "binary") -> Any:
    return mp.run_mcmc(_solved(contexts, gains), draws=draws, progress=False)


def _posterior(neurons: int) -> Any:
    return mp.bayesian_posterior(mp.input_selection(2), neurons, progress=False)


def _explained(neurons: int = 512, trials: int = 400) -> Any:
    return mp.explain(
        mp.maxent_rnn(neurons), mp.DecisionTask().trials(trials, 2, 2), progress=False
    )


def _ensemble(weights: int = 256, trials: int = 64, steps: int = 12) -> Any:
    """The fresh sampler on an integrator, with its shortest chains."""
    rng, N = np.random.default_rng(0), round(weights**0.5)
    inputs = rng.standard_normal((trials, steps, 1))
    rnn = mp.RNN(rng.normal(0, N**-0.5, (N, N)), rng.normal(size=(N, 1)), rng.normal(0, 4, (N, 1)))
    task = mp.Trials(inputs, lfilter([0.3], [1, -0.8], inputs, axis=1), time_first=False)
    return mp.sample_ensemble(
        rnn, task, 0, False, 0.01, method="fresh", information=False, effort=1e-4
    )


JOBS: dict[str, tuple[Callable[[int], Any], int]] = {
    "Solve, binary: K": (_solved, 1000),
    "Solve, continuous: K": (lambda K: _solved(K, "continuous"), 100),
    "10⁵ exact neurons: K": (lambda K: _solved(K).sample(10**5), 20),
    "Exact neurons, K = 10: N": (lambda N: _solved(10).sample(N), 10**6),
    "`run_mcmc`, binary: K": (lambda K: _chains(K, 1000), 100),
    "`run_mcmc`, continuous: K": (lambda K: _chains(K, 1000, "continuous"), 100),
    "`run_mcmc`, binary, K = 100: draws": (lambda draws: _chains(100, draws), 1000),
    "`run_mcmc` and `diagnose`: K": (lambda K: mp.diagnose(_chains(K, 1000)), 100),
    "`train`, K = 2: N": (lambda N: mp.train(mp.input_selection(2), N, progress=False), 5000),
    "`bayesian_posterior`, K = 2: N": (_posterior, 200),
    "`compare`, K = 2: N": (lambda N: mp.compare(_solved(2).sample(N), progress=False), 5000),
    "`explain`, rank one: N": (_explained, 512),
    "`explain`, rank one: trials": (lambda trials: _explained(trials=trials), 400),
    "`sample_ensemble`: weights": (_ensemble, 256),
    "`sample_ensemble`: trials": (lambda trials: _ensemble(trials=trials), 64),
    "`sample_ensemble`: steps": (lambda steps: _ensemble(steps=steps), 12),
}


def _measure(name: str, factor: int) -> tuple[float, float]:
    """Seconds, and the most that the process grew during its first run, compilation included."""
    job, size = JOBS[name]
    for public in vars(mp)["__all__"]:
        getattr(mp, public)
    process, done = psutil.Process(), threading.Event()
    memory = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            memory.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    first = timed(lambda _: job(factor * size), 0)
    done.set()
    watcher.join()
    growth = max(*memory, process.memory_info().rss) - memory[0]
    if first.seconds > _LONG:
        return first.seconds, growth
    del first
    return median(timed(lambda _: job(factor * size), 0).seconds for _ in range(3)), growth


def print_table() -> None:
    print("\n| Work: what grows | Size | Seconds | Memory added, MB |\n|---|---|---|---|")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name, (_, size) in JOBS.items():
            (before, small), (after, large) = pool.map(_measure, [name] * 2, [1, 10])
            seconds = f"{before:.2g} → {after:.3g} ({after / before:.1f}×)"
            memory = f"{small / 1e6:,.0f} → {large / 1e6:,.0f}"
            print(f"| {name} | {size:,} → {10 * size:,} | {seconds} | {memory} |", flush=True)
