"""One solved distribution and its chains, shared by the tests of everything that takes them."""

from functools import cache

import maxent_ppl as mp

VARIANCES = {"output_variance": 4.0, "input_variance": 3.0, "context_variance": 2.0}


@cache
def relu_maxent():
    return mp.solve_nonlinear(
        mp.input_selection(2), "relu", **VARIANCES, tolerance=0.01, particles=2048, progress=False
    )


@cache
def relu_fit():
    return mp.run_mcmc(relu_maxent(), progress=False)


def altered(maxent, activation=None, **variables):
    """Another density, which needs no solving and meets no constraint."""
    tree = maxent.to_datatree()
    tree.attrs["activation"] = activation or maxent.activation
    for name, change in variables.items():
        tree[name] = change(tree[name])
    return mp.NonlinearMaxEnt.from_datatree(tree)
