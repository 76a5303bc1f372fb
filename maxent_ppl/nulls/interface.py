"""The interface and the methods that `MaxEnt` and `NonlinearMaxEnt` share."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, Self, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.files.storage.kinds import class_of
from maxent_ppl.networks.interface import PlainNetwork
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Indices, PopulationMoments
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Result, Summary, offers
from maxent_ppl.support.seeds import Seed
from maxent_ppl.support.types import AnyArray, JsonValue, Unchecked
from maxent_ppl.tasks.task import Task

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


Checked = TypeVar("Checked", contravariant=True)


class Checks(Protocol[Checked]):
    """How `diagnose` tests draws against a distribution. Each model's ``checks.py`` provides it.

    Attributes:
        REMEDY: What to advise when the draws miss a constraint.
    """

    REMEDY: str

    def prepared(self, posterior: "xr.Dataset", maxent: Checked) -> "xr.Dataset":
        """Return the variables whose mixing matters, and refuse draws of the wrong shapes."""

    def constraint_table(self, posterior: "xr.Dataset", maxent: Checked) -> "pd.DataFrame":
        """The ``mean``, ``sd``, ``mcse``, ``target`` and ``z`` of each constraint."""


class AnyMaxEnt(Protocol):
    """The maximum-entropy distribution of one neuron, linearised or not."""

    @property
    def task(self) -> Task | None:
        """The task, or None if the distribution was solved for `Responses`."""

    @property
    def settings(self) -> Mapping[str, JsonValue]: ...

    @property
    def entropy(self) -> float: ...

    @property
    def information(self) -> float:
        """The entropy, in nats per neuron, that the task removes at the same variances."""

    @property
    def exact(self) -> bool:
        """Whether its numbers are free of Monte Carlo error."""

    @property
    def verification(self) -> "pd.DataFrame | None":
        """A table of the constraints as measured on new samples, or None if it is `exact`."""

    @property
    def evidence(self) -> str:
        """A few sentences on how well it meets its constraints, and on its `information`."""

    @property
    def notes(self) -> list[str]:
        """Caveats that a user should know before quoting its numbers."""

    @property
    def draw_checks(self) -> Checks[Self]: ...

    def describe(self) -> dict[str, object]:
        """Return the constraints, the multipliers and the accuracy, by name."""

    def sample(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> PlainNetwork: ...

    def model(self) -> Callable[[], dict[str, AnyArray]]: ...

    def to_datatree(self) -> "xr.DataTree": ...

    # The rest need a `task`.

    @property
    def coupling(self) -> Float[np.ndarray, "contexts inputs"]:
        """E[w D_c I_a], the linear response of the output to input a in context c."""

    def population_moments(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> PopulationMoments: ...

    def populations(
        self, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> "pd.DataFrame": ...

    def sample_network(self, neurons: int, seed: Seed = 0, *, pinned: bool = False) -> Network:
        """Draw independent neurons, and return them as a `Network`."""


def require_maxent(maxent: Unchecked) -> AnyMaxEnt:
    if not offers(maxent, "sample_network"):
        raise InputError(
            f"maxent must be a MaxEnt or a NonlinearMaxEnt, not {type(maxent).__name__}. Get one "
            "from solve(task, variance) or solve_nonlinear."
        )
    return maxent


def task_of(maxent: object) -> Task:
    """Return the distribution's task, and refuse one without contexts."""
    if (task := require_maxent(maxent).task) is None:
        raise InputError(
            "Populations and couplings need contexts, and Responses have none. Solve a Task, "
            "or group the neurons of sample() yourself."
        )
    return task


def gaussian_entropy(variances: Float[np.ndarray, " weights"]) -> float:
    """The entropy of independent Gaussian weights, which is the most that these variances allow."""
    return float(np.log(2 * np.pi * np.e * variances).sum() / 2)


def populations_caption(maxent: AnyMaxEnt) -> str:
    return f"Populations ({'exact' if maxent.exact else 'sampled, good to about 0.01'})"


class BaseMaxEnt(Result):
    """The methods that `MaxEnt` and `NonlinearMaxEnt` implement in the same way."""

    _storage: ModuleType  # the subclass's ``storage.py``

    def populations(
        self: AnyMaxEnt, by: Indices = None, *, split: ArrayLike = 0.5, inputs: Indices = None
    ) -> "pd.DataFrame":
        """Tabulate the size, weight correlations and selectivity of each population of neurons.

        A population is the set of neurons that are on or off in the same chosen contexts. The
        numbers are exact for a `MaxEnt`, and estimated from samples for a `NonlinearMaxEnt`.

        The selectivity for input a is (Var I_a - v) / (Var I_a + v), where v is the mean variance
        of the other inputs. Labels such as ``corr_w_I1`` count from 1, as in the paper.

        Args:
            by: The one or two contexts, counted from 0, whose gains define the populations. The
                default is the paper's (D1, D2); ``by=0`` conditions on D1 alone.
            split: The gain above which a neuron counts as on, or one such gain per context in `by`.
            inputs: The inputs to report. The default is all of them if there are at most three, and
                otherwise the first two.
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
    """Read a distribution that is stored inside another result, where its class is not recorded."""
    return class_of("maxent" if "gains" in tree.attrs else "non-linear maxent").from_datatree(tree)
