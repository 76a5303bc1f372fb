"""The result of `explain`."""

import json
from dataclasses import dataclass
from typing import Self

import pandas as pd
import xarray as xr

from maxent_ppl.files.storage.netcdf import tagged, untagged
from maxent_ppl.files.storage.tables import StoredFields
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.support import seeds
from maxent_ppl.support.results import Assessed, Result
from maxent_ppl.support.threads import one_blas_thread
from maxent_ppl.tasks.trials import Trials

from ..baselines import mean_scores
from . import verdict
from .evidence import Evidence
from .surrogates import Surrogates

_STORED = StoredFields(
    numbers=("extra_information", "p_value", "pinned_tolerance", "information_error", "wider_move"),
    strings=("no_p_value",),
    tables=("performance", "curve", "structure", "examples", "baseline", "wide"),
)
_STORED_FOR_OTHER_READERS = ("information", "baseline_information", "baseline_error")
_MOVES: tuple[str, ...] = ("move", "move_spread", "gaussian_move", "gaussian_move_spread")
_MOVES += ("gaussian_suffices", "favours_fit")
_INFORMATION: tuple[str, ...] = ("information", "information_error", "error_at_tolerance")
_INFORMATION += ("baseline_information", "baseline_error", "exceeds_baseline")


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Evidence, Assessed, Result):
    __doc__ = Evidence.__doc__
    _title = "Explanation"

    @property
    def problems(self) -> tuple[str, ...]:
        """Why these numbers should not be quoted as a description of this network.

        There are none, and the result is `ok`, if all of these hold:

        - The fit describes the network better than one Gaussian does, or one Gaussian suffices.
        - Pinned surrogates come within 0.03 of the original, after moving at most 0.3 standard
          deviations. If they move further, a layer four times as wide is pinned too, to see whether
          few neurons are the cause.
        - The information differs from that of shuffled weights, if those could be fitted.
        - The fit reached the `tolerance` that you gave, if you gave one.
        """
        return tuple(verdict.problems(self))

    @property
    def sentences(self) -> tuple[str, str, str]:
        """Whether the fit beats one Gaussian, what the function forces, and how much is extra."""
        return verdict.performs(self), verdict.forced(self), verdict.extra(self)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before quoting the numbers."""
        return tuple(verdict.notes(self))

    @one_blas_thread()
    def surrogate(self, seed: seeds.Seed = 0, *, neurons: int | None = None) -> AnyNetwork:
        """A new network of the same type, drawn from `maxent` and pinned to the core's function.

        Its weights have the core's variances.

        Args:
            neurons: Its size. The default is that of the core.
        """
        drawn = self.maxent.sample(self.core.neurons if neurons is None else neurons, seed)
        surrogates = Surrogates(self.core, self.maxent.responses, self.fitted_trials)
        pinned = surrogates.pin_until_it_performs(
            drawn, self.pinned_tolerance, self.maxent.tolerance
        )
        settings = {"source": "surrogate", "seed": seeds.as_int(seed)}
        settings |= {"move": pinned.move, "error": pinned.error}
        return self.core.with_neurons(pinned.layer, settings)

    def summary(self) -> pd.Series:
        """The main numbers, as one row of the table that `explain` gives for many networks."""
        lower, upper = self.extra_interval
        values: dict[str, object] = {"ok": self.ok, "neurons": self.core.neurons, "rank": self.rank}
        values |= {"measure": self.measure, **self.scores}
        if self.wide is not None:
            values |= {f"wide {kind}": score for kind, score in mean_scores(self.wide).items()}
        values |= {name: getattr(self, name) for name in _MOVES}
        values |= {"tolerance": self.maxent.tolerance}
        values |= {name: getattr(self, name) for name in _INFORMATION}
        values |= {"extra_information": self.extra_information, "lower": lower, "upper": upper}
        return pd.Series(values | {"p_value": self.p_value, "problems": " ".join(self.problems)})

    def to_datatree(self) -> xr.DataTree:
        children = {"core": tagged(self.core), "maxent": self.maxent.to_datatree()}
        children["fitted_trials"] = self.fitted_trials.to_datatree()
        variables = {name: getattr(self, name) for name in _STORED_FOR_OTHER_READERS}
        variables["extra_interval"] = ("end", list(self.extra_interval))
        attrs = {"problems": json.dumps(self.problems)}
        return _STORED.to_tree(self, variables=variables, attrs=attrs, children=children)

    @classmethod
    def from_datatree(cls, tree: xr.DataTree) -> Self:
        lower, upper = tree.dataset["extra_interval"].values.tolist()
        return cls(
            core=untagged(tree.children["core"]),
            fitted_trials=Trials.from_datatree(tree.children["fitted_trials"]),
            maxent=NonlinearMaxEnt.from_datatree(tree.children["maxent"]),
            extra_interval=(lower, upper),
            **_STORED.from_tree(tree),
        )

    def _main_table(self) -> tuple[pd.DataFrame, str]:
        return self.scores.to_frame(), "On held-out trials."
