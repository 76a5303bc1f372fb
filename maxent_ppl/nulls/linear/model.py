"""The NumPyro model of one neuron, or of a network of independent ones."""

from contextlib import AbstractContextManager, nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

from maxent_ppl.inference.any_model import sample_model
from maxent_ppl.inference.gibbs import INDEPENDENT_NEURONS
from maxent_ppl.inference.request import SamplingRequest
from maxent_ppl.support import checks, limits
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.types import AnyArray

from .. import derived
from .mcmc import sample_chains
from .parameters import LinearParameters
from .storage import to_datatree
from .traced.multipliers import TracedMultipliers
from .traced.network_gains import NetworkGains

_FLOAT32_GAP = 1e-5  # below this, float32 cannot place a single gain close enough to 1


def neuron(
    multipliers: TracedMultipliers,
    *,
    marginalize: bool = True,
    centered: bool = False,
    neurons: int | None = None,
    log_normaliser: float = 0.0,
) -> dict[str, AnyArray]:
    """Sample p(D) ∝ (1 - Q)^(-1/2), and then w | D and I | w, D unless they are marginalised.

    `MaxEnt.model` describes the options. `log_normaliser` is that of p(D), and is needed only with
    `neurons`.
    """
    if derived.inside_plate():
        raise _not_batched()
    sources: dict[str, str | None] = {}
    if not (marginalize or centered):
        sources |= {"w": "w_noise", "I": "I_noise"}
    if multipliers.gain_kind == "fixed":
        sources["D"] = _row_site(multipliers, neurons)
    given = derived.replayed_values(sources | {"Q": "D"}, "D" if marginalize else "wID")

    if multipliers.gain_kind == "fixed":
        D, gap = _fixed_gains(multipliers, neurons, given.get("D"))
    else:
        D, gap = _free_gains(multipliers, neurons, log_normaliser)
    drive = multipliers.drive(D)
    with _neuron_plate(neurons, -1):
        values = {"D": D, "Q": numpyro.deterministic("Q", (drive**2).sum(-1))}
    if marginalize:
        return values

    def normal(name: str, mean: AnyArray | float, scale: AnyArray) -> AnyArray:
        if centered:
            return jnp.asarray(numpyro.sample(name, dist.Normal(mean, scale)))
        # The noise is independent of D, so it never holds back a change of the gains.
        value = mean + scale * numpyro.sample(f"{name}_noise", dist.Normal())
        return numpyro.deterministic(name, given.get(name, value))

    alpha, beta = multipliers.alpha, multipliers.beta
    with _neuron_plate(neurons, -1):
        w = jnp.broadcast_to(normal("w", 0.0, (2 * alpha * gap) ** -0.5), gap.shape)
    with _neuron_plate(neurons, -2), numpyro.plate("input", len(beta), dim=-1):
        I = normal("I", w[..., None] * drive * jnp.sqrt(alpha / beta), (2 * beta) ** -0.5)
    return values | {"w": w, "I": jnp.broadcast_to(I, drive.shape)}


def _free_gains(
    multipliers: TracedMultipliers, neurons: int | None, log_normaliser: float
) -> tuple[jax.Array, jax.Array]:
    """Sample binary or continuous gains, and return D and its gap, 1 - Q."""
    if neurons:
        prior = NetworkGains(multipliers, log_normaliser, neurons)
    else:
        prior = dist.Bernoulli(0.5) if multipliers.gain_kind == "binary" else dist.Uniform(0.0, 1.0)
    with _neuron_plate(neurons, -2), numpyro.plate("context", multipliers.contexts, dim=-1):
        D = _sample("D", prior, neurons, multipliers.contexts)
    gap = multipliers.gap(D)
    if not neurons:
        numpyro.factor("potential", -0.5 * jnp.log(gap))
    return D, gap


def _fixed_gains(
    multipliers: TracedMultipliers, neurons: int | None, given: AnyArray | None
) -> tuple[jax.Array, jax.Array]:
    """Pick among the fixed gains, and return D and its gap. No potential is needed."""
    row = jnp.arange(len(multipliers.gaps))
    if site := _row_site(multipliers, neurons):
        with _neuron_plate(neurons, -1):
            row = _sample(site, dist.DiscreteUniform(0, len(row) - 1), neurons)
    D = jnp.asarray(multipliers.fixed_gains)[row] if given is None else given
    with _neuron_plate(neurons, -2), numpyro.plate("context", multipliers.contexts, dim=-1):
        return numpyro.deterministic("D", D), jnp.asarray(multipliers.gaps)[row]


def _row_site(multipliers: TracedMultipliers, neurons: int | None) -> str | None:
    """Name the site that picks rows of the fixed gains. There is none if all are used once."""
    if neurons is None:
        return "neuron"
    return None if neurons == len(multipliers.gaps) else "row"


def _neuron_plate(neurons: int | None, dim: int) -> AbstractContextManager[object]:
    return numpyro.plate("neuron", neurons, dim=dim) if neurons else nullcontext()


def _sample(name: str, prior: dist.Distribution, neurons: int | None, *axes: int) -> jax.Array:
    """Sample a site, and broadcast it to its full shape.

    A handler may have given one value for all neurons. If it has enumerated the site, that is
    refused.
    """
    value = numpyro.sample(name, prior, infer={INDEPENDENT_NEURONS: True} if neurons else None)
    shape = (neurons, *axes) if neurons else axes
    if np.ndim(value) > len(shape):
        raise _not_batched()
    return jnp.broadcast_to(jnp.asarray(unshared(value)), shape)


def _not_batched() -> InputError:
    return InputError(
        "This model describes one neuron or one network, and cannot run inside a plate or be "
        "enumerated. For several neurons, use model(neurons=N)."
    )


class NeuronModel:
    """The NumPyro model that `MaxEnt.model` returns: `neuron`, with its arguments filled in."""

    # Defaults for models that were pickled before these attributes existed.
    centered: bool = False
    neurons: int | None = None
    _log_normaliser: float = 0.0

    def __init__(
        self,
        maxent: LinearParameters,
        marginalize: bool,
        centered: bool = False,
        neurons: int | None = None,
    ) -> None:
        if marginalize and centered:
            raise InputError(
                "centered=True makes w and I sample sites, and marginalize=True integrates them "
                "out. Use marginalize=False."
            )
        self.maxent, self.marginalize, self.centered = maxent, marginalize, centered
        self._multipliers = TracedMultipliers.of(maxent)
        if neurons is not None:
            self.neurons = checks.count(neurons, "neurons", maximum=limits.MAX_NEURONS)
            size = 3 * 8 * self.neurons * (1 + maxent.inputs + maxent.contexts)
            limits.require_memory(size, f"A model of {self.neurons:,} neurons", "Use fewer.")
            self._log_normaliser = maxent.law.achieved(refined=True).log_normaliser

    def __call__(self) -> dict[str, AnyArray]:
        # With more contexts, a corner of the cube too small for float32 holds negligible mass.
        lone_gain = self.maxent.gain_kind == "continuous" and self.maxent.contexts == 1
        if (
            lone_gain
            and self._multipliers.gaps.min() < _FLOAT32_GAP
            and jnp.result_type(float).itemsize < 8
        ):
            warn(
                "This close to the smallest variance, the weights depend on gains nearer to 1 than "
                "float32 can place them. Use run_mcmc, or sample within jax.enable_x64(True)."
            )
        if self.marginalize:
            derived.refuse_marginalized_weights(self)
        return neuron(
            unshared(self._multipliers),
            marginalize=self.marginalize,
            centered=self.centered,
            neurons=self.neurons,
            log_normaliser=self._log_normaliser,
        )

    def run_chains(self, request: SamplingRequest) -> xr.DataTree:
        """Sample this model for `run_mcmc`."""
        if self.marginalize and self.neurons is None:
            return sample_chains(self.maxent, self, request, neuron)
        return sample_model(self, request, maxent=to_datatree(self.maxent))

    def __repr__(self) -> str:
        options = ", centered=True" if self.centered else ""
        options += f", neurons={self.neurons}" if self.neurons else ""
        return f"{self.maxent!r}.model(marginalize={self.marginalize}{options})"
