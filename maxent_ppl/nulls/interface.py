"""What `MaxEnt` and `NonlinearMaxEnt` have in common."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.files.storage.kinds import class_of
from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Indices, PopulationMoments
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Result, Summary, offers
from maxent_ppl.support.seeds import Seed
from maxent_ppl.tasks.task import Task

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Checks(Protocol):
    """A null model's ``checks.py``: how `diagnose` holds draws to its distribution."""

    REMEDY: str

    def prepared(self, posterior: "xr.Dataset", maxent: Any) -> "xr.Dataset":
        """The variables whose mixing matters. Refuses draws that cannot be this distribution's."""

    def constraint_table(self, posterior: "xr.Dataset", maxent: Any) -> "pd.DataFrame":
        """The ``mean``, ``sd``, ``mcse``, ``target`` and ``z`` of each constraint."""


class AnyMaxEnt(Protocol):
    """The maximum-entropy distribution of one neuron, linearised or not."""

    @property
    def task(self) -> Task | None:
        """None if it was solved for `Responses`."""

    @property
    def settings(self) -> Mapping[str, Any]: ...

    @property
    def entropy(self) -> float: ...

    @property
    def information(self) -> float:
        """The nats a neuron by which the task lowers the entropy, at the same variances."""

    @property
    def exact(self) -> bool:
        """Whether its numbers are free of Monte Carlo error."""

    @property
    def verification(self) -> "pd.DataFrame | None":
        """The constraints as they were measured, unless it is `exact`."""

    @property
    def evidence(self) -> str:
        """How well it meets its constraints and at what cost in information, in sentences."""

    @property
    def notes(self) -> list[str]:
        """What to know before quoting its numbers."""

    @property
    def draw_checks(self) -> Checks: ...

    def describe(self) -> dict[str, Any]:
        """The goal, the multipliers and the accuracy, by name."""

    def sample(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> PlainNetwork: ...

    def model(self) -> Callable[[], dict[str, Any]]: ...

    def to_datatree(self) -> "xr.DataTree": ...

    # The rest need a `task`.

    @property
    def coupling(self) -> Floats:
        """E[w D_c I_a], (contexts, inputs)."""

    def population_moments(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> PopulationMoments: ...

    def populations(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> "pd.DataFrame": ...

    def sample_network(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> Network:
        """Independent neurons, as a network with contexts."""


def require_maxent(maxent: Any) -> AnyMaxEnt:
    if not offers(maxent, "sample_network"):
        raise InputError(
            f"maxent must be a MaxEnt or a NonlinearMaxEnt, not {type(maxent).__name__}. Get one "
            "from solve(task, variance) or solve_nonlinear."
        )
    return maxent


def task_of(maxent: Any) -> Task:
    """For code that needs contexts."""
    if (task := require_maxent(maxent).task) is None:
        raise InputError(
            "Populations and couplings need contexts, and Responses have none. Solve a Task, "
            "or group the neurons of sample() yourself."
        )
    return task


def gaussian_entropy(variances: Floats) -> float:
    """Of independent weights, which is the most that these variances allow."""
    return float(np.log(2 * np.pi * np.e * variances).sum() / 2)


def populations_caption(maxent: AnyMaxEnt) -> str:
    return f"Populations ({'exact' if maxent.exact else 'sampled, good to about 0.01'})"


class BaseMaxEnt(Result):
    """What the siblings do alike."""

    _storage: ModuleType  # a sibling's storage.py

    def populations(
        self: AnyMaxEnt, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> "pd.DataFrame":
        """Fractions, correlations and selectivity, one row per population; sampled unless `exact`.

        The selectivity for input a is (Var I_a - v) / (Var I_a + v), where v is the mean variance
        of the other inputs. Labels such as ``corr_w_I1`` count from 1, as in the paper.

        Args:
            by: The one or two contexts, counted from 0, whose gains define the populations. The
                default is the paper's (D1, D2); ``by=0`` conditions on D1 alone.
            split: The gain above which a neuron counts as on, or one per context in `by`.
            inputs: The inputs to report: by default all of up to three, else the first two.
        """
        return self.population_moments(by, split=split, inputs=inputs).table()

    def to_datatree(self) -> "xr.DataTree":
        return self._storage.to_datatree(self)

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        return cls(**cls._storage.fields_of(tree))

    def _summary(self: AnyMaxEnt) -> Summary:
        start = "Maximum-entropy distribution", [self.evidence, *self.notes], self.describe()
        if self.task is None:
            return Summary(*start, self.verification, "The constraints, measured on new neurons")
        return Summary(*start, self.populations().round(4), populations_caption(self))


def maxent_from_datatree(tree: "xr.DataTree") -> AnyMaxEnt:
    """A distribution inside another result, where it is stored without its kind."""
    return class_of("maxent" if "gains" in tree.attrs else "non-linear maxent").from_datatree(tree)
