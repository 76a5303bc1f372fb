"""`bayesian_posterior`: MCMC over all the weights of a finite network."""

from functools import lru_cache, partial

import numpy as np
import xarray as xr
from numpyro.infer import init_to_sample

from maxent_ppl.inference.chains import CompiledSampler, KernelSpec, ModelArgs, SamplingSchedule
from maxent_ppl.inference.fits import build_fit
from maxent_ppl.inference.kernels import nuts
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.training.loss import BLOCK
from maxent_ppl.support import checks, limits
from maxent_ppl.support.activations import LINEAR, POSTERIOR_NETWORKS, is_binary
from maxent_ppl.support.errors import ConvergenceError, InputError
from maxent_ppl.support.results import tree_of
from maxent_ppl.support.seeds import Seed
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task, require_matching, require_task

from ..linear.arguments import GAIN_KINDS
from . import models
from .kernels import BlockGibbs, fast_nonlinear

_SUMMARIES = ("output_variance", "input_variance", "coupling", "gain_products")
_DIMS = {
    "input_variance": ["input"],
    "coupling": ["context", "input"],
    "gain_products": ["context", "other_context"],
    "w": ["neuron"],
    "I": ["neuron", "input"],
    "D": ["neuron", "context"],
    "H": ["neuron", "context"],
}


@limits.refusing_out_of_memory("The posterior", "Use fewer neurons, chains or draws.")
def bayesian_posterior(
    task: Task,
    neurons: int = 200,
    prior_variance: float = 2.0,
    temperature: float = 0.1,
    network: str = "gain-modulated",
    gains: str = "binary",
    seed: Seed = 0,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    thin: int = 1,
    init: Network | None = None,
    stimuli: int | None = None,
    target_accept: float = 0.8,
    progress: bool = True,
) -> xr.DataTree:
    """Sample the Bayesian posterior over the weights of a network that performs `task`.

    The posterior is proportional to ``prior × exp(-neurons × error / (2 temperature))``. There are
    two kinds of network:

    - The gain-modulated network is the paper's linearised one. It has a uniform prior on its gains,
      and the error ``‖coupling - target‖²``. It is sampled by block Gibbs updates, which need no
      tuning, and whose cost is proportional to the number of neurons.
    - A non-linear network has a normal prior on its context weights H, which give it the gains
      φ'(H). Its error is ``Σ_c mean_u (output - right answer)² / mean(u²)``, over stimuli u. It is
      sampled by NUTS, with the output evaluated in float32 and the trajectory in float64.

    The two errors are equal for a network that is linear in the stimulus.

    Both are also ordinary NumPyro models in `maxent_ppl.nulls.posterior.models`, which you can run
    with NumPyro's own kernels, or copy and change. They are `gain_modulated` and `nonlinear`, and
    `white_stimuli` makes stimuli for the second. Binary gains then need
    ``DiscreteHMCGibbs(NUTS(...))``.

    Args:
        prior_variance: The variance of the normal prior on every weight.
        temperature: How loosely the task is enforced. Lower is stricter.
        network: ``"gain-modulated"``, or the activation of a non-linear network: ``"relu"``,
            ``"erf"`` or ``"tanh"``.
        gains: ``"binary"`` or ``"continuous"``, for the gain-modulated network. The others have the
            gains of their activation.
        draws: The number of draws kept from each chain, one every `thin` steps after `warmup`
            steps.
        init: A network, such as one from `train`, at which every chain starts. It must have the
            posterior's size and activation. By default, each chain starts at its own draw from the
            prior.
        stimuli: For a non-linear network, the number of stimuli on which the error is measured. It
            must be a multiple of 8. The default is 16 for each input, and at least 32. The stimuli
            are fixed, spread over [-1, 1] and whitened, and the fit keeps them in
            ``constant_data``.
        target_accept: The acceptance rate to which NUTS adapts its step size. Raise it if steps
            diverge.

    Returns:
        A fit: a tree of draws for `diagnose`, `compare`, `report` and ArviZ. Its ``posterior``
        holds the weights ``w`` and ``I``, the gains ``D``, and for a non-linear network ``H``. It
        also holds four means over the neurons: ``output_variance`` (of w²), ``input_variance`` (of
        I²), ``coupling`` (of w D I) and ``gain_products`` (of D_c D_d, which determine the sizes of
        the populations for binary gains).
    """
    require_task(task)
    neurons = checks.count(neurons, "neurons", maximum=limits.MAX_NEURONS)
    prior_variance = checks.positive(prior_variance, "prior_variance")
    temperature = checks.positive(temperature, "temperature")
    linear = checks.choice(network, "network", POSTERIOR_NETWORKS) == LINEAR
    checks.choice(gains, "gains", GAIN_KINDS)
    target_accept = checks.probability(target_accept, "target_accept")
    schedule = SamplingSchedule.checked(
        chains=chains, draws=draws, warmup=warmup, thin=thin, seed=seed
    )
    schedule.require_memory(neurons * (1 + task.inputs + (1 if linear else 2) * task.contexts))
    start = None if init is None else _start(init, task, neurons, network, gains)

    groups = {"task": task.to_datatree()}
    own_settings: dict[str, float] = {}
    args: ModelArgs = task.target, prior_variance, temperature
    if linear:
        if stimuli is not None:
            raise InputError("The gain-modulated network's error is exact. Leave stimuli out.")
        _require_workspace(neurons * task.contexts * task.inputs)
        sampler = _gibbs(neurons, gains)
    else:
        count = models.stimulus_count(stimuli, task.inputs)
        _require_workspace(BLOCK * neurons * task.contexts + count * task.inputs)
        args += (models.white_stimuli(count, task.inputs),)
        groups["constant_data"] = tree_of({"stimuli": (("stimulus", "input"), args[-1])})
        own_settings = {"stimuli": count, "target_accept": target_accept}
        gains = "binary" if network == "relu" else "continuous"
        sampler = _nuts(neurons, network, target_accept)

    values, statistics, _ = sampler.run(args, schedule, progress=progress, init_params=start)
    # Judge these too, since the sizes of the populations can be stuck while the other moments mix.
    D = values["D"]
    values["gain_products"] = np.einsum("...nc,...nd->...cd", D, D, dtype=float) / neurons
    if not all(np.isfinite(values[name]).all() for name in _SUMMARIES):
        raise ConvergenceError(
            "The posterior is too narrow beside the prior for float64. Raise temperature, or "
            "lower prior_variance."
        )
    if gains == "binary":
        values["D"] = values["D"].astype(np.int8, copy=False)
    settings = {
        "source": "bayesian_posterior",
        "network": network,
        "gains": gains,
        "neurons": neurons,
        "prior_variance": prior_variance,
        "temperature": temperature,
        "kernel": "gibbs" if linear else "nuts",
        **schedule._asdict(),
        "init": "prior" if init is None else dict(init.settings),
        **own_settings,
    }
    latent = ["w", "I", "D" if linear else "H"]
    return build_fit(
        values, _DIMS, statistics, settings, latent=latent, summaries=_SUMMARIES, **groups
    )


@lru_cache(maxsize=16)
def _gibbs(neurons: int, gains: str) -> CompiledSampler:
    return CompiledSampler(KernelSpec(partial(BlockGibbs, neurons, gains)))


@lru_cache(maxsize=16)
def _nuts(neurons: int, activation: str, target_accept: float) -> CompiledSampler:
    model = partial(fast_nonlinear, neurons, activation)
    # Neurons are exchangeable, so adapting a mass for each weight would only fit the warmup's
    # noise.
    options = {"init_strategy": init_to_sample, "adapt_mass_matrix": False}
    return CompiledSampler(nuts(model, target_accept_prob=target_accept, **options))


def _start(init: Network, task: Task, neurons: int, network: str, gains: str) -> dict[str, Floats]:
    """Check that `init` suits the posterior, and return its weights by site."""
    checks.instance(init, "init", Network, "train")
    require_matching(task, init.contexts, init.inputs, "init")
    if init.neurons != neurons:
        raise InputError(
            f"init has {init.neurons} neurons, and neurons is {neurons}. Pass "
            f"neurons={init.neurons}, or start from a network of {neurons}."
        )
    weights = {"w": init.output_weights, "I": init.input_weights}
    if network == LINEAR:
        if gains == "binary" and not is_binary(init.gains):
            raise InputError("init has gains between 0 and 1. Pass gains='continuous'.")
        return weights | {"D": init.gains}
    if init.context_weights is None or init.activation != network:
        raise InputError(
            f"init has the activation {init.activation!r}, and network is {network!r}. Make them "
            "agree; init.with_activation gives a network another one."
        )
    return weights | {"H": init.context_weights}


def _require_workspace(numbers: int) -> None:
    size = 4 * 8 * numbers * limits.cores()
    limits.require_memory(size, "One step of the sampler", "Use fewer neurons or contexts.")
