import gc

import psutil
import pytest

import maxent_ppl as mp

TASK = mp.input_selection(2)
SHORT = {"draws": 200, "progress": False}
CALLS = {
    "gibbs": lambda v, seed: mp.run_mcmc(mp.solve(TASK, v), seed=seed, **SHORT),
    "nuts": lambda v, seed: mp.run_mcmc(mp.solve(TASK, v, "continuous"), seed=seed, **SHORT),
    "train": lambda v, seed: mp.train(TASK, 500, v, seed=seed, progress=False),
    "posterior": lambda v, seed: mp.bayesian_posterior(TASK, 50, v, seed=seed, **SHORT),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_two_hundred_calls_do_not_grow_memory(name):
    def memory_after(calls):
        for call in calls:
            CALLS[name](4.0 + call / 50, call)
        gc.collect()
        return psutil.Process().memory_info().rss

    settled = memory_after(range(30))
    assert memory_after(range(30, 230)) - settled < 20e6  # compiling each time would add gigabytes
