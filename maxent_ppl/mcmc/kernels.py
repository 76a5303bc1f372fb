"""Which kernel suits which model, and how each one is built."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpyro.infer import HMC, NUTS, DiscreteHMCGibbs, MixedHMC
from numpyro.infer.reparam import Reparam

from ..errors import InputError
from .chains import Recipe, Sampler, hmc_statistics
from .gibbs import GainGibbs, RecordingGibbs
from .model import neuron
from .sites import Sites

KERNELS = ("auto", "nuts", "mixed-hmc", "gibbs")

# A quarter period of a standard normal. NumPyro's default, 2π, returns to where it began.
_TRAJECTORY_LENGTH = 1.5


def choose_kernel(kernel: str, discrete: list[str]) -> str:
    """Resolve ``"auto"``, and explain a kernel that does not fit the model's `discrete` sites."""
    if kernel == "auto":
        return "gibbs" if discrete else "nuts"
    if kernel == "nuts" and discrete:
        raise InputError(
            f"NUTS follows gradients, and the site {discrete[0]!r} is discrete, as binary and "
            "fixed gains are. Use kernel 'gibbs' or 'auto'."
        )
    if kernel != "nuts" and not discrete:
        raise InputError(
            f"The kernel {kernel!r} updates discrete sites, and this model has only continuous "
            "ones. Use kernel 'nuts' or 'auto'."
        )
    return kernel


class ProbitReparam(Reparam):
    """Uniform(0, 1) as Φ(normal). NUTS takes longer steps on it than on the default logistic."""

    def __call__(self, name: str, fn: dist.Distribution, obs: Any) -> tuple[None, Any]:
        return None, ndtr(numpyro.sample(f"{name}_probit", dist.Normal()))


@cache
def maxent_sampler(kernel: str, gain_kind: str, target_accept: float) -> Sampler:
    """A sampler of `model.neuron`, which takes the multipliers as its argument."""
    # Among fixed neurons, a uniform proposal is always accepted and costs O(1), not O(N).
    random_walk = gain_kind == "fixed"
    if kernel == "nuts":
        probit = numpyro.handlers.reparam(neuron, {"D": ProbitReparam()})
        return Sampler(_nuts(probit, target_accept))
    if kernel == "mixed-hmc":
        return Sampler(_mixed_hmc(partial(neuron, marginalize=False), target_accept, random_walk))
    return Sampler(
        Recipe(partial(RecordingGibbs, neuron, random_walk=True) if random_walk else GainGibbs)
    )


def model_sampler(
    kernel: str, model: Callable[[], Any], sites: Sites, target_accept: float
) -> Sampler:
    """A sampler of a user's model. It is never reused: the model may read data that has changed."""
    if kernel == "nuts":
        return Sampler(_nuts(model, target_accept))
    if kernel == "mixed-hmc":
        if pair := sites.coupled_pair(model):
            raise InputError(
                f"Mixed HMC is biased when a discrete and a continuous site are coupled, as "
                f"{pair[0]!r} and {pair[1]!r} are here. Use kernel 'gibbs', which alternates Gibbs "
                "and NUTS updates."
            )
        return Sampler(_mixed_hmc(model, target_accept, random_walk=False))
    if not sites.continuous:
        return Sampler(Recipe(partial(RecordingGibbs, model)))
    return Sampler(
        Recipe(
            lambda: DiscreteHMCGibbs(NUTS(model, target_accept_prob=target_accept)),
            # No energy: it jumps with the discrete sites, so BFMI would mean nothing.
            lambda state: {"diverging": state.hmc_state.diverging},
        )
    )


def _nuts(model: Callable[..., Any], target_accept: float) -> Recipe:
    return Recipe(partial(NUTS, model, target_accept_prob=target_accept), hmc_statistics)


def _mixed_hmc(model: Callable[..., Any], target_accept: float, random_walk: bool) -> Recipe:
    """It keeps no statistics, since MixedHMC reports no divergences even on a broken run."""
    inner = partial(HMC, trajectory_length=_TRAJECTORY_LENGTH, target_accept_prob=target_accept)
    return Recipe(lambda: MixedHMC(inner(model), random_walk=random_walk))
