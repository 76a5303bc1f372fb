"""Maximum entropy as the prior of a whole network, with a likelihood on its behaviour.

The prior expects input selection. The subject's answers let some of the other stimulus through, and
the posterior moves the network's couplings toward that.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

import maxent_ppl as mp

NEURONS = 200
VARIANCE = 2.0
BEHAVIOUR = np.array([[0.9, 0.3], [0.2, 1.0]])  # the subject's couplings, (contexts, inputs)
TRIALS = 100
NOISE = 1.0  # of an answer


def model(
    maxent: mp.MaxEnt, contexts: np.ndarray, stimuli: np.ndarray, answers: np.ndarray | None = None
) -> None:
    network = maxent.model(marginalize=False, neurons=NEURONS)()
    w, I, D = network["w"], network["I"], network["D"]
    coupling = numpyro.deterministic("coupling", (D.T * w) @ I / NEURONS)
    with numpyro.plate("trial", len(contexts)):
        output = jnp.sum(coupling[contexts] * stimuli, axis=1)
        numpyro.sample("answers", dist.Normal(output, NOISE), obs=answers)


def trials(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    contexts, stimuli = rng.integers(2, size=TRIALS), rng.normal(size=(TRIALS, 2))
    return contexts, stimuli, rng.normal(np.sum(BEHAVIOUR[contexts] * stimuli, axis=1), NOISE)


def main(seed: int = 0) -> xr.DataTree:
    maxent = mp.solve(mp.input_selection(2), VARIANCE)
    fit = mp.run_mcmc(model, args=(maxent, *trials(seed)), seed=seed)

    # Neurons can swap places and flip sign, so judge what that leaves unchanged.
    diagnosis = mp.diagnose(fit, variables=["coupling"])
    table = diagnosis.table.filter(regex=r"^coupling\[.*\]$", axis=0)[["mean", "sd"]]
    table = table.assign(prior=maxent.coupling.ravel(), subject=BEHAVIOUR.ravel())
    print(diagnosis, table.round(2), sep="\n\n")
    return fit


if __name__ == "__main__":
    main()
