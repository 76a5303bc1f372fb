"""`solve` as a function of the variance that JAX can trace, in either precision.

A task's solutions form one smooth curve in u = log(1 - bound / σ²), where the bound is
`min_variance`. The range of u is cut into intervals, called *panels*. The task is solved once in
float64 at the Chebyshev points of each panel, and JAX only sums the resulting series. Running
Newton's method inside JAX would cost a solve for each gradient, and in float32 would lose 1 - Q
near the bound.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from maxent_ppl.support.errors import ConvergenceError, InputError
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task

from .gains.symmetric import Form
from .solution_path import GeneralPath, Numeric, ScaledMultipliers, SolutionPath, SymmetricPath
from .solve import is_blank, min_variance
from .traced.multipliers import SymmetricG, TracedMultipliers

# The limits for a target without symmetry. Its table holds every binary pattern of gains, and each
# solve needs the full Hessian.
MAX_CONTEXTS = {"binary": 10, "continuous": 4}
MAX_COUPLINGS = 128

_NODES = chebyshev.chebpts1(16)[::-1]  # in order of decreasing variance
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TOLERANCE = 1e-10  # the size allowed for the last two terms of a series
_ROUNDING = 1e-13  # the relative precision with which the solvers meet a variance
_LAST_EDGE = math.log(1e-7)
_NARROWEST = 1e-9  # a panel's width, relative to the variance
_MAX_PANELS = 600  # counting those that are tried and rejected


@dataclass(frozen=True, eq=False)
class SolutionTable:
    """Chebyshev series of a task's solutions.

    Attributes:
        bound: `min_variance`.
        edges: The ends of the panels in u, rising to 0.
        values: The series of each field, (panels, terms, ...).
        slopes: The series of each field's derivative in u.
    """

    task: Task
    gains: str
    bound: float
    edges: Floats
    values: ScaledMultipliers
    slopes: ScaledMultipliers

    @property
    def floor(self) -> float:
        """The smallest variance that the table holds."""
        return self.bound / -math.expm1(self.edges[0])

    def at(self, variance: Array) -> tuple[TracedMultipliers, Array]:
        """Interpolate the multipliers and log Z at one variance, which must be at least `floor`."""
        rounded = float(np.array(self.bound, variance.dtype))
        # Without the barrier, XLA would add the two constants first and lose the second.
        excess = jax.lax.optimization_barrier(variance - rounded) - (self.bound - rounded)
        solution = _interpolate(self, jnp.log(excess / variance))

        K, inputs = self.task.contexts, self.task.inputs
        log_beta = jnp.broadcast_to(solution.log_beta, inputs)
        alpha, beta = (jnp.exp(x) / (2 * variance) for x in (solution.log_alpha, log_beta))
        G = solution.G * (self.bound / variance)
        if G.ndim == 1:
            G, gaps = _symmetric_parts(K, G, solution)
            strides = jnp.ones(K, np.int32)
        else:
            gaps, strides = jnp.exp(solution.log_gaps), 1 << jnp.arange(K, dtype=np.int32)
        gaussian = (1 + inputs) * jnp.log(2 * math.pi * variance)
        gaussian -= solution.log_alpha + inputs * solution.log_beta.mean()
        multipliers = TracedMultipliers(
            self.gains, alpha=alpha, beta=beta, G=G, gaps=gaps, strides=strides
        )
        return multipliers, gaussian / 2 + solution.log_normaliser


def _symmetric_parts(
    contexts: int, G: Array, solution: ScaledMultipliers
) -> tuple[SymmetricG, Array]:
    """Build G, and the gap for each count of gains that are on.

    The gap is a parabola in that count. It is computed from its two lowest points, for precision.
    """
    squares: Numeric = G**2
    (p, q), (log_gap, rise) = squares, solution.log_gaps
    anchor: Numeric = jnp.round(solution.anchor)
    n = jnp.arange(contexts + 1) - anchor
    low: Numeric = jnp.exp(log_gap)
    high = jnp.exp(log_gap + rise)
    gaps = jnp.where(n > 0, high, low) + (n - (n > 0)) * low * jnp.expm1(rise)
    gaps += n * (n - 1) * (p - q) / contexts
    return SymmetricG(Form(contexts, p, q, anchor, low), *G), gaps


def _series(table: SolutionTable, series: ScaledMultipliers, u: Array) -> ScaledMultipliers:
    def constant(array: Floats) -> jax.Array:
        return jnp.asarray(np.array(array, u.dtype))  # a copy, as in `unshared`

    edges = constant(table.edges)
    panel = (u >= edges[1:-1]).sum()
    x = 2 * (u - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    terms = [jnp.ones_like(x), x]
    while len(terms) < len(_NODES):
        terms.append(2 * x * terms[-1] - terms[-2])
    basis = jnp.stack(terms)
    return ScaledMultipliers._make(
        jnp.tensordot(basis, constant(part)[panel], 1) for part in series
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _interpolate(table: SolutionTable, u: Array) -> ScaledMultipliers:
    return _series(table, table.values, u)


@_interpolate.defjvp
def _implicit_derivative(
    table: SolutionTable, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[ScaledMultipliers, ScaledMultipliers]:
    slopes = _series(table, table.slopes, *primals)
    return _interpolate(table, *primals), ScaledMultipliers._make(
        slope * tangents[0] for slope in slopes
    )


@lru_cache(maxsize=64)
@one_blas_thread()
def solution_table(task: Task, gains: str) -> SolutionTable:
    """Tabulate a task, adding panels from infinite variance down while float64 resolves them."""
    _require_small_enough(task, gains)
    bound = min_variance(task, gains)
    path = (SymmetricPath if task.symmetry and bound else GeneralPath)(task, gains, bound)
    edges, panels, width = [0.0], [], 0.5
    for _ in range(_MAX_PANELS):
        top = edges[-1]
        if top <= _LAST_EDGE or width * math.exp(top) < _NARROWEST:
            break
        bottom = max(top - width, _LAST_EDGE)
        error, series = _panel(path, bound or 1.0, bottom, top)
        if error <= 1:
            edges.append(bottom)
            panels.append(series)
        width = (top - bottom) * (2 if error < 0.05 else 1 if error <= 1 else 0.5)
    if not panels:
        raise ConvergenceError(f"No solution of {task!r} could be found. Rescale its target.")
    values, slopes = jax.tree.map(lambda *parts: np.stack(parts), *panels[::-1])
    return SolutionTable(task, gains, bound, np.array(edges[::-1]), values, slopes)


def _panel(
    path: SolutionPath, bound: float, bottom: float, top: float
) -> tuple[float, tuple[ScaledMultipliers, ...]]:
    """Fit one panel.

    Returns:
        Its error as a multiple of the error allowed, and the series of the values and the slopes.
    """
    u = bottom + (top - bottom) * (_NODES + 1) / 2
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            solved = path.solve(bound / -np.expm1(u))
    except (ConvergenceError, ArithmeticError, np.linalg.LinAlgError):
        return math.inf, ()
    values, slopes = jax.tree.map(lambda *rows: np.array(rows, float), *solved)
    # A small gap is a difference from 1, and its rounding reaches whatever depends on it.
    noise = 1e-14 * math.exp(-values.log_gaps.min())
    values = jax.tree.map(partial(_fit, scale=1.0), values)
    slopes = jax.tree.map(partial(_fit, scale=1 / np.expm1(-u)), slopes)
    allowed = _TOLERANCE + _ROUNDING / (math.exp(bottom) * min(top - bottom, 1))
    errors = (
        np.abs(part[-2:]).max() / (allowed + min(noise, 1e-2 if name == "log_gaps" else 1e-7))
        for name, part in values._asdict().items()
    )
    return max(errors), (values, slopes)


def _fit(rows: Floats, scale: Floats | float) -> Floats:
    """Fit a Chebyshev series to the rows. Their mean is handled apart, to limit rounding."""
    rows = (rows.T * scale).T
    series = np.tensordot(_TO_SERIES, rows - rows.mean(0), 1)
    series[0] += rows.mean(0)
    return series


def _require_small_enough(task: Task, gains: str) -> None:
    if task.symmetry and not is_blank(task):
        return
    if task.contexts > MAX_CONTEXTS[gains] or task.contexts * task.inputs > MAX_COUPLINGS:
        raise InputError(
            f"MaxEntNeuron takes a target that is not symmetric, or is all zero, up to "
            f"{MAX_CONTEXTS[gains]} contexts with {gains} gains and {MAX_COUPLINGS} couplings; "
            f"this one has {task.contexts} contexts × {task.inputs} inputs. For a fixed variance, "
            "use solve(task, variance) and its log_prob, sample and model."
        )
