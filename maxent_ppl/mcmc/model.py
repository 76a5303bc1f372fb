"""The NumPyro model of one neuron."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ..errors import InputError, warn
from ..gains.general import GeneralLaw
from ..gains.symmetric import Form, SymmetricLaw, totals_of
from ..maxent import MaxEnt

Array = Any  # a NumPy array or a tracer: arrays stay NumPy's float64 until a sampler uses them


class SymmetricG(NamedTuple):
    form: Form
    differences: Array
    mean: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Multipliers:
    """A `MaxEnt` as a pytree, so that one compiled sampler serves every variance.

    Float32 cannot resolve 1 - Q near the smallest variance. So the `gaps` of the vertices (or of
    the fixed neurons) are tabulated in float64, and only the distance from them is computed.

    Attributes:
        strides: The index of a vertex in `gaps` is ``vertex @ strides``.
    """

    gain_kind: str = field(metadata={"static": True})
    alpha: Array
    beta: Array
    G: SymmetricG | Array
    gaps: Array
    strides: Array
    fixed_gains: Array = None

    @classmethod
    def of(cls, maxent: MaxEnt) -> "Multipliers":
        law, K = maxent.law, maxent.contexts
        common = maxent.gain_kind, maxent.alpha, maxent.beta
        if isinstance(law, SymmetricLaw):
            G = SymmetricG(law.form, law.differences, law.mean)
            return cls(*common, G, law.form.vertex_gap(np.arange(K + 1.0)), np.ones(K, np.int32))
        assert isinstance(law, GeneralLaw)
        if isinstance(maxent.gains, str):
            return cls(*common, law.G, law.vertices.gaps, 1 << np.arange(K, dtype=np.int32))
        return cls(*common, law.G, law.gap(maxent.gains), np.zeros(K, np.int32), maxent.gains)

    def drive(self, D: Array) -> Array:
        if isinstance(self.G, SymmetricG):
            return self.G.differences * D + (self.G.mean - self.G.differences) * D.mean()
        return jnp.dot(self.G, D)

    def gap(self, D: Array) -> Array:
        """1 - Q(D) for binary or continuous gains."""
        vertex = jnp.round(D)
        gap = jnp.asarray(self.gaps)[(vertex.astype(np.int32) * self.strides).sum()]
        if self.gain_kind == "binary":
            return gap
        if isinstance(self.G, SymmetricG):
            return gap + self.G.form.widening(*totals_of(D))
        return gap - self.drive(D + vertex) @ self.drive(D - vertex)


def neuron(multipliers: Multipliers, marginalize: bool = True) -> dict[str, Array]:
    """p(D) ∝ (1 - Q)^(-1/2) and, unless they are marginalised, w | D and I | w, D."""
    contexts = numpyro.plate("context", len(multipliers.strides))
    if multipliers.gain_kind == "fixed":  # p(D) is given, so there is no potential
        index = numpyro.sample("neuron", dist.DiscreteUniform(0, len(multipliers.gaps) - 1))
        _require_one_neuron(index, ndim=0)
        with contexts:
            D = numpyro.deterministic("D", jnp.asarray(multipliers.fixed_gains)[index])
        gap = jnp.asarray(multipliers.gaps)[index]
    else:
        binary = multipliers.gain_kind == "binary"
        with contexts:
            D = numpyro.sample("D", dist.Bernoulli(0.5) if binary else dist.Uniform(0.0, 1.0))
        _require_one_neuron(D, ndim=1)
        gap = multipliers.gap(D)
        numpyro.factor("potential", -0.5 * jnp.log(gap))
    drive = multipliers.drive(D)
    values = {"D": D, "Q": numpyro.deterministic("Q", drive @ drive)}
    if marginalize:
        return values

    # Non-centred, so the continuous sites are independent of D.
    output = numpyro.sample("w_noise", dist.Normal()) / jnp.sqrt(gap)
    values["w"] = numpyro.deterministic("w", output / jnp.sqrt(2 * multipliers.alpha))
    with numpyro.plate("input", len(multipliers.beta)):
        inputs = output * drive + numpyro.sample("I_noise", dist.Normal())
        values["I"] = numpyro.deterministic("I", inputs / jnp.sqrt(2 * multipliers.beta))
    return values


def _require_one_neuron(site: Array, ndim: int) -> None:
    if jnp.ndim(site) > ndim:
        raise InputError(
            "This model describes one neuron, and cannot run inside a plate or be enumerated. "
            "For several neurons, call it once for each under numpyro.handlers.scope."
        )


class NeuronModel:
    """What `MaxEnt.model` returns: `neuron`, with its arguments filled in."""

    def __init__(self, maxent: MaxEnt, marginalize: bool) -> None:
        self.maxent, self.marginalize = maxent, marginalize
        self._multipliers = Multipliers.of(maxent)

    def __call__(self) -> dict[str, Array]:
        # With more contexts, a corner too small for float32 also holds too little to matter.
        lone_gain = self.maxent.gain_kind == "continuous" and self.maxent.contexts == 1
        if (
            lone_gain
            and self._multipliers.gaps.min() < 1e-5
            and jnp.result_type(float).itemsize < 8
        ):
            warn(
                "This close to the smallest variance, the weights depend on gains nearer to 1 than "
                "float32 can place them. Use run_mcmc, or sample within jax.enable_x64(True)."
            )
        return neuron(self._multipliers, self.marginalize)

    def __repr__(self) -> str:
        return f"{self.maxent!r}.model(marginalize={self.marginalize})"
