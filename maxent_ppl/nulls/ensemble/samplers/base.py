"""What the two samplers share: their parameters, their reports, and motion on the spheres."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Protocol, TypeAlias, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..potential import Potential
from ..spheres import Spheres
from ..walls import among_walls

Method: TypeAlias = Literal["exact", "fresh"]
Position: TypeAlias = Float[np.ndarray, "rows width"]
Vector: TypeAlias = Float[Array, "rows width"]
Scalar: TypeAlias = Float[Array, ""]
State = TypeVar("State")

# A direction that the task leaves free oscillates with a frequency of 1, which sets the unit of
# time. With this friction, the square of such a direction forgets its past soonest.
FRICTION = 1.0
FORWARD_SHARE = 0.3  # the cost of a forward pass, over that of a gradient
MAX_ENERGY = 1e6  # the largest λL whose changes float32 can resolve


class AdaptationState(NamedTuple):
    """The parameters of a chain, and the running means that guide their adaptation.

    Attributes:
        multiplier: λ.
        centres: The points toward which the springs of the matched statistics pull.
        step_size: The time that one step covers.
        speeds: Each group's step over `step_size`, which is its mass to the power -1/2.
        squared_forces: A running mean of `Info.squared_forces`.
        heat_capacity: Var(λL), which says how the mean loss answers a change in λ.
        memory: The number of steps from which the fresh sampler estimates its friction, at most.
    """

    multiplier: float
    centres: Float[np.ndarray, " matched"]
    step_size: float
    speeds: Float[np.ndarray, " groups"]
    squared_forces: Float[np.ndarray, " groups"]
    heat_capacity: float
    memory: float = math.inf


class KernelParameters(NamedTuple):
    """The fields of `AdaptationState` that compiled code needs, in single precision."""

    multiplier: Scalar
    centres: Float[Array, " matched"]
    step_size: Scalar
    speeds: Float[Array, " groups"]
    memory: Scalar

    @classmethod
    def of(cls, adaptation: AdaptationState) -> "KernelParameters":
        return cls(*(jnp.asarray(np.float32(getattr(adaptation, name))) for name in cls._fields))


# Sums or means over some iterations, by name. Every sampler reports ``loss``, ``matched`` (the
# values of the matched statistics), ``rejected``, ``gradients`` and ``squared_forces`` (by group).
Info: TypeAlias = dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class ChainSpec:
    """Everything that decides one stretch of one chain.

    A chain runs in stages. Parameters change, and positions are kept, only between stages.

    Attributes:
        stream: The name of its random numbers.
        position, adaptation: Where it starts.
        iterations: The number of iterations in each stage.
        max_leapfrog_steps: The most steps in one iteration of the exact sampler.
        adapt: Whether the step size, the speeds and the springs are adapted.
        levels: For each stage, the mean loss toward which λ is steered, if it is.
        multipliers: For each stage, λ, if the chain follows a path in it.
        stages_before: How many stages of steering came before. The gain falls with their number.
        step_factor: The fresh sampler adapts to this share of its usual step size.
        keep_positions: Whether each stage's last position is kept.
        direction: Two chains from one position, with 1 and -1, are the halves of one chain.
    """

    seed: int
    stream: str
    position: Position
    adaptation: AdaptationState
    num_stages: int
    iterations: int
    max_leapfrog_steps: int = 1
    adapt: bool = False
    levels: Float[np.ndarray, " stages"] | None = None
    multipliers: Float[np.ndarray, " stages"] | None = None
    stages_before: int = 0
    step_factor: float = 1.0
    keep_positions: bool = False
    direction: int = 1


class StageLength(TypedDict):
    """The fields of a `ChainSpec` that decide how many steps a stage has."""

    iterations: int
    max_leapfrog_steps: int


class Sampler(Protocol[State]):
    """A Markov kernel on the spheres, with its rules of adaptation. It can be pickled.

    Its state is a named tuple of arrays, whose first field is the ``position``.
    """

    method: ClassVar[Method]
    state_type: ClassVar[type]

    @property
    def potential(self) -> Potential: ...

    @property
    def trials_a_gradient(self) -> int: ...

    def first_step_size(self, position: Position, multiplier: float, typical_loss: float) -> float:
        """A step that is unlikely to be too long, from which adaptation can start."""

    def schedule(self, num_steps: float, step_size: float) -> StageLength:
        """The length that gives a stage about this many steps."""

    def init(self, position: Position, momentum: Position) -> State: ...

    def run(
        self,
        state: State,
        adaptation: AdaptationState,
        spec: ChainSpec,
        key: PRNGKeyArray,
        iterations: range,
    ) -> tuple[State, Info]:
        """The state after these iterations, and the sums of what they report."""

    def means(self, sums: Info, iterations: int) -> Info:
        """What a stage reports, from the sums over its iterations."""

    def at_multiplier(self, adaptation: AdaptationState, multiplier: float) -> AdaptationState:
        """The parameters for another λ, with a step size that suits it."""

    def adapted(
        self, adaptation: AdaptationState, info: Info, spec: ChainSpec, stage: int
    ) -> AdaptationState:
        """The parameters for the next stage, given the means that this one reported."""


def along_geodesics(
    spheres: Spheres,
    position: Vector,
    momentum: Vector,
    times: Float[Array, " groups"],
    key: PRNGKeyArray,
) -> tuple[Vector, Vector]:
    """Free motion along each sphere's great circle (Byrne and Girolami, 2013, "Geodesic Monte
    Carlo on embedded manifolds"). Groups that meet walls are reflected at them, and only
    they use the key."""
    rate = jnp.sqrt(spheres.sums(momentum**2) / spheres.sizes) + 1e-20
    cos, sin, rate = map(spheres.spread, (jnp.cos(rate * times), jnp.sin(rate * times), rate))
    moved = position * cos + momentum * (sin / rate)
    # Rounding would otherwise carry the position off its spheres.
    moved, turned = spheres.normalised(moved), momentum * cos - position * (rate * sin)
    if spheres.walls is None:
        return moved, turned
    reached = spheres.spread(jnp.asarray(spheres.walls.reached))
    bounced, reflected = among_walls(spheres, position, momentum, times, key)
    return jnp.where(reached, bounced, moved), jnp.where(reached, reflected, turned)


def with_springs_moved(
    adaptation: AdaptationState, info: Info, potential: Potential, held: np.ndarray, gain: float
) -> AdaptationState:
    """Each spring's centre is moved toward where its statistic's mean would be `held`."""
    widths = np.asarray(potential.widths)
    shift = gain * np.clip(held - info["matched"], -widths, widths)
    return adaptation._replace(centres=adaptation.centres + shift)


def as_info(totals: dict[str, Array]) -> Info:
    return {name: np.asarray(total, float) for name, total in jax.device_get(totals).items()}
