"""`MaxEntNeuron`: a NumPyro distribution that is differentiable in its variance."""

import inspect
import math
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, biject_to, constraints

from maxent_ppl.support import checks
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import ConvergenceError, InputError
from maxent_ppl.support.types import AnyArray, Shape
from maxent_ppl.tasks.task import Task, require_task

from .arguments import GAIN_KINDS
from .solution_table import SolutionTable, solution_table
from .solve import solve
from .traced.multipliers import TracedMultipliers

# A variance that the table does not reach counts as having no solution, if it is within this
# relative distance of `min_variance`.
_AT_THE_BOUND = 1e-5


class MaxEntNeuron(Distribution):
    """The maximum-entropy distribution of one neuron, as a NumPyro distribution.

    A value is one vector: the output weight w, then the input weights I, then the gains D.

    The distribution is that of ``solve(task, variance, gains)``. But `jit`, `grad` and `vmap` work
    through the variance, which can therefore be inferred. The first use of a task takes a few
    seconds. It solves the task over all variances in float64, with derivatives from the implicit
    function theorem, and keeps Chebyshev series of the results. After that a gradient costs no
    solve, and float32 stays accurate near the smallest variance.

    At or below `min_variance`, and for at most a relative 1e-5 above it, the log density is -inf
    with a gradient of 0, and draws are NaN. Where a solution exists but float64 cannot resolve it,
    the log density and the draws are both NaN.

    With binary gains the vector is partly discrete. It can be observed or drawn forward, but no
    kernel can sample it as a latent site. Use `MaxEnt.model` for that.

    Args:
        task: A symmetric task may have any number of contexts. Any other may have up to 128
            couplings and 10 contexts, or 4 contexts with continuous gains.
        variance: The weight scale σ² = E[w²] = E[I_a²], kept as `weight_scale`. Its shape is the
            batch shape.
        gains: ``"binary"`` or ``"continuous"``.

    >>> from maxent_ppl import input_selection
    >>> MaxEntNeuron(input_selection(2), [2.0, 3.0]).sample(jax.random.key(0), (7,)).shape
    (7, 2, 5)
    """

    arg_constraints = {"weight_scale": constraints.real}  # noqa: RUF012
    pytree_aux_fields = ("task", "gains")

    def __init__(
        self,
        task: Task,
        variance: ArrayLike,
        gains: str = "binary",
        *,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(gains, str):
            raise InputError(
                "MaxEntNeuron takes gains='binary' or 'continuous'. To hold gains fixed, use "
                "solve(task, variance, gains).model()."
            )
        self.task, self.gains = require_task(task), checks.choice(gains, "gains", GAIN_KINDS)
        solution_table(task, gains)  # refuses a task that is too large
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(variance)):
            self.weight_scale: AnyArray = jnp.asarray(variance)
        else:
            self.weight_scale = checks.finite(variance, "variance").copy()
        event_shape = (1 + task.inputs + task.contexts,)
        super().__init__(self.weight_scale.shape, event_shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        gain = constraints.boolean if self.gains == "binary" else constraints.unit_interval
        lengths = 1 + self.task.inputs, self.task.contexts
        parts = constraints.cat([constraints.real, gain], -1, lengths)
        return (_PartlyBinary if self.gains == "binary" else constraints.independent)(parts, 1)

    @property
    def variance(self) -> NoReturn:
        raise NotImplementedError(
            "To NumPyro, variance means that of each entry. The argument σ² is weight_scale."
        )

    @property
    def _table(self) -> SolutionTable:
        return solution_table(self.task, self.gains)

    @property
    def _variance(self) -> jax.Array:
        return jnp.asarray(unshared(self.weight_scale), float)

    def split(
        self, value: Float[AnyArray, "*batch entries"]
    ) -> tuple[
        Float[AnyArray, " *batch"],
        Float[AnyArray, "*batch inputs"],
        Float[AnyArray, "*batch contexts"],
    ]:
        """Split values into w (...), I (..., inputs) and D (..., contexts)."""
        if np.shape(value)[-1:] != self.event_shape:
            raise InputError(
                f"A neuron is a vector of {self.event_shape[0]} numbers: w, then "
                f"{self.task.inputs} of I, then {self.task.contexts} of D. These have the shape "
                f"{np.shape(value)}. Join them with np.column_stack([w, I, D])."
            )
        return value[..., 0], value[..., 1 : -self.task.contexts], value[..., -self.task.contexts :]

    def sample(
        self, key: PRNGKeyArray, sample_shape: Shape = ()
    ) -> Float[jax.Array, "*batch entries"]:
        if isinstance(self.weight_scale, np.ndarray) and self.weight_scale.size:
            self._require_solution(float(self.weight_scale.min()))
        return _sample(self._table, tuple(sample_shape), key, self._variance)

    def log_prob(self, value: Float[AnyArray, "*batch entries"]) -> Float[jax.Array, " *batch"]:
        neurons = self.split(jnp.asarray(unshared(value), float))
        return _log_prob(self._table, self._variance, *neurons)

    def _require_solution(self, variance: float) -> None:
        """Raise an error for a constant variance without a solution. A traced one gives NaN."""
        if variance <= self._table.floor:
            solve(self.task, variance, self.gains)  # which says why there is none
            raise ConvergenceError(
                f"At variance {variance:.9g} the solution lies too close to Q = 1 for "
                f"MaxEntNeuron. Raise it above {self._table.floor:.9g}, or use solve."
            )


def _solved(
    table: SolutionTable, variance: jax.Array
) -> tuple[jax.Array, TracedMultipliers, jax.Array]:
    """Return whether the variance has a solution, the multipliers, and log Z.

    If it has none, a valid variance is used in its place, to keep the gradients finite.
    """
    found = (variance > table.floor) & jnp.isfinite(variance)
    return found, *table.at(jnp.where(found, variance, 2 * table.floor or 1.0))


@partial(jax.jit, static_argnums=0)
def _log_prob(
    table: SolutionTable, variance: jax.Array, w: AnyArray, I: AnyArray, D: AnyArray
) -> jax.Array:
    @partial(jnp.vectorize, signature="(),(),(a),(c)->()")
    def one(variance: jax.Array, w: jax.Array, I: jax.Array, D: jax.Array) -> jax.Array:
        found, multipliers, log_partition = _solved(table, variance)
        allowed = D * (1 - D) == 0 if table.gains == "binary" else D * (1 - D) >= 0
        D = jnp.where(allowed, D, 0.0)
        # The exponent as a sum of squares, which does not cancel near the smallest variance.
        output = jnp.sqrt(multipliers.alpha) * w
        noise = jnp.sqrt(multipliers.beta) * I - output * multipliers.drive(D)
        value = -multipliers.gap(D) * output**2 - (noise**2).sum() - log_partition
        no_solution = (variance <= table.bound * (1 + _AT_THE_BOUND)) | jnp.isinf(variance)
        value = jnp.where(found, value, jnp.where(no_solution, -jnp.inf, jnp.nan))
        return jnp.where(allowed.all(), value, -jnp.inf)

    return one(variance, w, I, D)


@partial(jax.jit, static_argnums=(0, 1))
def _sample(
    table: SolutionTable, sample_shape: tuple[int, ...], key: jax.Array, variance: jax.Array
) -> jax.Array:
    def one(key: jax.Array, variance: jax.Array) -> jax.Array:
        found, multipliers, _ = _solved(table, variance)
        gains, weights = jax.random.split(key)
        D = multipliers.draw_gains(gains)
        noise = jax.random.normal(weights, (1 + table.task.inputs,))
        output = noise[0] / jnp.sqrt(multipliers.gap(D))
        I = (output * multipliers.drive(D) + noise[1:]) / jnp.sqrt(2 * multipliers.beta)
        w = output / jnp.sqrt(2 * multipliers.alpha)
        return jnp.where(found, jnp.hstack([w, I, D]), jnp.nan)

    keys = jax.random.split(key, (math.prod(sample_shape), variance.size))
    draws = jax.vmap(jax.vmap(one), (0, None))(keys, variance.ravel())
    return draws.reshape(sample_shape + variance.shape + draws.shape[-1:])


class _PartlyBinary(constraints.independent):
    """Real weights beside binary gains."""

    # If this were true, NumPyro would raise its own error about enumeration, which misleads.
    is_discrete = False


@biject_to.register(_PartlyBinary)
def _refuse_latent_site(constraint: _PartlyBinary) -> NoReturn:
    # NumPyro does not say which site the transform is for, so find the site in the calling frames.
    sites = (frame.frame.f_locals.get("site") for frame in inspect.stack(0))
    name = next((f" {site['name']!r}" for site in sites if isinstance(site, dict)), "")
    raise InputError(
        f"No kernel can update the latent site{name}: a MaxEntNeuron with binary gains is part "
        "continuous and part discrete. Observe it with obs=, use gains='continuous', or call "
        "solve(task, variance).model(marginalize=False), which gives the gains their own site."
    )
