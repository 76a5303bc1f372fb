"""Which kernel suits which model, and how each one is built."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from numpyro.infer import HMC, NUTS, Gibbs, MixedHMC, init_to_uniform, init_to_value

from maxent_ppl.support.errors import InputError

from .chains import Recipe, hmc_statistics
from .gibbs import NetworkGibbs
from .precision import Model
from .sites import Sites
from .supports import by_position

KERNELS = ("auto", "nuts", "mixed-hmc", "gibbs")

# A quarter period of a standard normal. NumPyro's default, 2π, returns to where it began.
_TRAJECTORY_LENGTH = 1.5


def choose_kernel(kernel: str, discrete: Collection[str]) -> str:
    """Resolve ``"auto"``, and explain a kernel that does not fit the model's `discrete` sites."""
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


def model_recipe(
    kernel: str, model: Model, sites: Sites, target_accept: float, init: Mapping[str, Any]
) -> Recipe:
    """The kernel for a user's model. It holds discrete sites by position, and starts at `init`."""
    start = {name: value for name, value in init.items() if name in sites.continuous}
    strategy = init_to_value(values=start) if start else init_to_uniform
    options = {"target_accept_prob": target_accept, "init_strategy": strategy}
    if kernel == "nuts":
        return nuts(model, **options)
    positioned = by_position(model, sites.discrete)
    if kernel == "mixed-hmc":
        if pair := sites.coupled_pair(model):
            raise InputError(
                f"Mixed HMC is biased when a discrete and a continuous site are coupled, as "
                f"{pair[0]!r} and {pair[1]!r} are here. Use kernel 'gibbs', which alternates Gibbs "
                "and NUTS updates."
            )
        return mixed_hmc(positioned, random_walk=False, **options)
    if not sites.continuous:
        return Recipe(partial(NetworkGibbs, positioned))
    if sites.bounded:
        raise InputError(
            f"Beside discrete sites, the bounds of {sites.bounded[0]!r} must be plain numbers, "
            "not arrays or other sites. Sample it on a fixed interval, and rescale it."
        )
    return Recipe(
        lambda: Gibbs(
            [(NetworkGibbs(positioned), list(sites.discrete)), (NUTS(positioned, **options), None)]
        ),
        # No energy: it jumps with the discrete sites, so BFMI would mean nothing.
        lambda state: {"diverging": state.block_states[-1].diverging},
    )


def nuts(model: Callable[..., Any], **options: Any) -> Recipe:
    return Recipe(partial(NUTS, model, **options), hmc_statistics)


def mixed_hmc(model: Callable[..., Any], random_walk: bool, **options: Any) -> Recipe:
    """It keeps no statistics, since MixedHMC reports no divergences even on a broken run."""
    inner = partial(HMC, trajectory_length=_TRAJECTORY_LENGTH, **options)
    return Recipe(lambda: MixedHMC(inner(model), random_walk=random_walk))
