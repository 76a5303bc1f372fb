"""`run_mcmc`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..maxent import MaxEnt
from ..support import checks
from ..support.fits import build_fit
from ..support.seeds import Seed
from .chains import Schedule
from .kernels import KERNELS, choose_kernel, maxent_sampler, model_sampler
from .model import Multipliers, NeuronModel
from .sites import Sites

_DIMS = {"D": ["context"], "I": ["input"]}


def run_mcmc(
    model: MaxEnt | Callable[[], Any],
    kernel: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    seed: Seed = 0,
    *,
    warmup: int = 500,
    thin: int = 1,
    target_accept: float = 0.8,
    progress: bool = True,
) -> xr.DataTree:
    """Sample a `MaxEnt`, or any NumPyro model, in float64 and on all cores.

    Args:
        model: A distribution from `solve`, or a NumPyro model that takes no arguments (bind them
            with `functools.partial`).
        kernel: ``"nuts"``, ``"gibbs"`` or ``"mixed-hmc"``. ``"auto"`` takes Gibbs if there are
            discrete sites, with NUTS for any continuous ones, and NUTS otherwise.
        draws: The draws kept from each chain, one every `thin` steps after `warmup` steps.
        target_accept: The acceptance rate to which HMC adapts its step. Raise it against
            divergences.

    Returns:
        A tree for `diagnose`, `report` and ArviZ. For a `MaxEnt`, its ``posterior`` holds ``w``,
        ``I``, ``D`` and ``Q``, and its group ``maxent`` holds the multipliers.
    """
    checks.choice(kernel, "kernel", KERNELS)
    schedule = Schedule.checked(chains, draws, warmup, thin, seed)
    target_accept = checks.probability(target_accept, "target_accept")
    if isinstance(model, NeuronModel) and model.marginalize:
        model = model.maxent
    if isinstance(model, MaxEnt):
        return _run_maxent(model, kernel, schedule, target_accept, progress)
    if not callable(model):
        raise InputError(
            f"run_mcmc needs a MaxEnt from solve, or a NumPyro model, not {type(model).__name__}."
        )
    sites = Sites.of(model)
    kernel = choose_kernel(kernel, sites.discrete)
    sampler = model_sampler(kernel, model, sites, target_accept)
    values, statistics = sampler.run((), schedule, progress)
    settings = _settings(kernel, schedule, target_accept)
    groups: dict[str, Any] = {}
    if isinstance(model, NeuronModel):
        groups["maxent"] = model.maxent.to_datatree()
    latent = sites.discrete + sites.continuous
    return build_fit(values, sites.dims, statistics, settings, latent=latent, **groups)


def _run_maxent(
    maxent: MaxEnt, kernel: str, schedule: Schedule, target_accept: float, progress: bool
) -> xr.DataTree:
    kind = maxent.gain_kind
    kernel = choose_kernel(kernel, [] if kind == "continuous" else ["D"])
    schedule.require_memory(2 + maxent.inputs + maxent.contexts)
    sampler = maxent_sampler(kernel, kind, target_accept)
    sites, statistics = sampler.run((Multipliers.of(maxent),), schedule, progress)
    D = sites["D"]
    w, I = (sites["w"], sites["I"]) if "w" in sites else maxent.sample_weights(D, schedule.seed)
    values = {"w": w, "I": I, "D": D.astype(np.int8) if kind == "binary" else D, "Q": maxent.Q(D)}
    return build_fit(
        values,
        _DIMS,
        statistics,
        _settings(kernel, schedule, target_accept),
        latent=["w", "I"] if kind == "fixed" else ["w", "I", "D"],
        maxent=maxent.to_datatree(),
    )


def _settings(kernel: str, schedule: Schedule, target_accept: float) -> dict[str, Any]:
    return {
        "source": "run_mcmc",
        "kernel": kernel,
        **schedule._asdict(),
        "target_accept": target_accept,
    }
