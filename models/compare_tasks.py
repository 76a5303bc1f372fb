"""Which of two tasks better explains observed neurons, by leave-one-out cross-validation.

Each task is a model of one neuron with an unknown weight scale. `MaxEntNeuron` is normalised, so
their likelihoods can be compared, provided that both have the same kind of gain.
"""

from typing import Any

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist

import maxent_ppl as mp

TASKS = {
    "selection": mp.input_selection(2),
    "leaky selection": mp.Task([[1.0, 0.6], [0.3, 1.0]]),  # the other stimulus gets through
}
TRUE_TASK, TRUE_VARIANCE = "leaky selection", 2.5
NEURONS = 1000
PRIOR_RANGE = 1.5, 20.0  # above mp.min_variance of both tasks


def model(task: mp.Task, neurons: np.ndarray) -> None:
    variance = numpyro.sample("variance", dist.LogUniform(*PRIOR_RANGE))
    with numpyro.plate("neuron", len(neurons)):
        numpyro.sample("neurons", mp.MaxEntNeuron(task, variance), obs=neurons)


def main(seed: int = 0) -> tuple[mp.Network, dict[str, Any]]:
    observed = mp.solve(TASKS[TRUE_TASK], TRUE_VARIANCE).sample(NEURONS, seed)
    neurons = np.column_stack([observed.output_weights, observed.input_weights, observed.gains])

    scores = {}
    for name, task in TASKS.items():
        fit = mp.run_mcmc(model, args=(task, neurons), seed=seed)
        print(f"{name}: {mp.diagnose(fit)}\n")
        scores[name] = az.loo(mp.to_arviz(fit), pointwise=True)

    table = az.compare(scores)
    print(table.to_string(), f"The neurons were drawn for: {TRUE_TASK}", sep="\n\n")
    return observed, scores


if __name__ == "__main__":
    main()
