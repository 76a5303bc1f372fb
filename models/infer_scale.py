"""Infer the weight scale σ² from observed neurons, with maximum entropy as the likelihood."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

import maxent_ppl as mp

TRUE_VARIANCE = 3.0
NEURONS = 500
PRIOR_RANGE = 1.5, 20.0  # above mp.min_variance(task), below which the likelihood is 0


def model(task: mp.Task, neurons: np.ndarray) -> None:
    variance = numpyro.sample("variance", dist.LogUniform(*PRIOR_RANGE))
    with numpyro.plate("neuron", len(neurons)):
        numpyro.sample("neurons", mp.MaxEntNeuron(task, variance), obs=neurons)


def main(seed: int = 0) -> tuple[mp.Network, xr.DataTree]:
    task = mp.input_selection(2)
    observed = mp.solve(task, TRUE_VARIANCE).sample(NEURONS, seed)  # or mp.read_network(path)
    neurons = np.column_stack([observed.output_weights, observed.input_weights, observed.gains])
    fit = mp.run_mcmc(model, args=(task, neurons), seed=seed)
    print(mp.diagnose(fit))

    low, median, high = np.quantile(fit["posterior"]["variance"], [0.025, 0.5, 0.975])
    print(f"σ² = {median:.2f} (95% interval {low:.2f} to {high:.2f}); truly {TRUE_VARIANCE}")
    return observed, fit


if __name__ == "__main__":
    main()
