"""Chooses a kernel for a model, and builds it.

The kernels are NumPyro's. NUTS is from Hoffman and Gelman (2014), "The No-U-Turn sampler:
adaptively setting path lengths in Hamiltonian Monte Carlo". Mixed HMC is from Zhou (2020), "Mixed
Hamiltonian Monte Carlo for mixed discrete and continuous variables".
"""

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np
from numpyro.infer import HMC, NUTS, Gibbs, MixedHMC, init_to_uniform, init_to_value

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Forwarded, NumPyroModel

from .chains import KernelSpec, hmc_statistics
from .gibbs import NetworkGibbs
from .precision import BoundModel
from .sites import ModelSites
from .supports import IndexDiscreteSites

KERNELS = ("auto", "nuts", "mixed-hmc", "gibbs")

# About a quarter of the period of HMC on a standard normal. NumPyro's default of 2π is a whole
# period, after which the trajectory is back at its start.
_TRAJECTORY_LENGTH = 1.5


def choose_kernel(kernel: str, discrete: Collection[str]) -> str:
    """Resolve ``"auto"``, and refuse a kernel that does not suit the model's `discrete` sites."""
    if kernel == "auto":
        return "gibbs" if discrete else "nuts"
    if kernel == "nuts" and discrete:
        raise InputError(
            f"NUTS follows gradients, and the site {next(iter(discrete))!r} is discrete, as "
            "binary and fixed gains are. Use kernel 'gibbs' or 'auto'."
        )
    if kernel != "nuts" and not discrete:
        raise InputError(
            f"The kernel {kernel!r} updates discrete sites, and this model has only continuous "
            "ones. Use kernel 'nuts' or 'auto'."
        )
    return kernel


def kernel_spec(
    kernel: str,
    model: BoundModel,
    sites: ModelSites,
    target_accept: float,
    init: Mapping[str, np.ndarray],
) -> KernelSpec:
    """Specify the kernel for a user's model, with its continuous sites starting at `init`.

    The kernel represents each discrete value by its index in the site's support.
    """
    start = {name: value for name, value in init.items() if name in sites.continuous}
    strategy = init_to_value(values=start) if start else init_to_uniform
    options = {"target_accept_prob": target_accept, "init_strategy": strategy}
    if kernel == "nuts":
        return nuts(model, **options)
    indexed = IndexDiscreteSites(model, sites.discrete)
    if kernel == "mixed-hmc":
        if pair := sites.coupled_pair(model):
            raise InputError(
                f"Mixed HMC is biased when a discrete and a continuous site are coupled, as "
                f"{pair[0]!r} and {pair[1]!r} are here. Use kernel 'gibbs', which alternates Gibbs "
                "and NUTS updates."
            )
        return mixed_hmc(indexed, random_walk=False, **options)
    if not sites.continuous:
        return KernelSpec(partial(NetworkGibbs, indexed))
    if sites.with_variable_bounds:
        raise InputError(
            f"Beside discrete sites, the bounds of {sites.with_variable_bounds[0]!r} must be "
            "plain numbers, not arrays or other sites. Sample it on a fixed interval, and "
            "rescale it."
        )
    return KernelSpec(
        kernel=lambda: Gibbs(
            [(NetworkGibbs(indexed), list(sites.discrete)), (NUTS(indexed, **options), None)]
        ),
        # The energy is not recorded: it jumps with the discrete sites, so BFMI would mean nothing.
        statistics=lambda state: {"diverging": state.block_states[-1].diverging},
    )


def nuts(model: NumPyroModel, **options: Forwarded) -> KernelSpec:
    return KernelSpec(partial(NUTS, model, **options), hmc_statistics)


def mixed_hmc(model: NumPyroModel, random_walk: bool, **options: Forwarded) -> KernelSpec:
    """Specify `MixedHMC`.

    It records no statistics, since it flags no divergences even when broken.
    """
    inner = partial(HMC, trajectory_length=_TRAJECTORY_LENGTH, **options)
    return KernelSpec(lambda: MixedHMC(inner(model), random_walk=random_walk))
