"""The result of `compare`."""

import math
from dataclasses import dataclass
from typing import Self

import pandas as pd
import xarray as xr

from maxent_ppl.files.storage.tables import StoredFields
from maxent_ppl.networks.network import Network
from maxent_ppl.nulls.interface import maxent_from_datatree
from maxent_ppl.support.results import Assessed, Result, Summary
from maxent_ppl.tasks.task import Task

from . import wording
from .evidence import CLOSE, ComparisonData
from .evidence import slope as slope
from .structure import MEANINGS

_MAX_LISTED = 5  # deviations that are described in sentences

_STORED = StoredFields(
    numbers=("p_value",),
    strings=("no_p_value",),
    sentences=("notes", "warnings"),
    tables=("table", "structure", "by_network", "performance", "psychometric"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(ComparisonData, Assessed, Result):
    __doc__ = ComparisonData.__doc__
    _title = "Comparison with maximum entropy"

    @property
    def problems(self) -> tuple[str, ...]:
        """Why the comparison should not be quoted: its `warnings`, and why it has no p-value.

        Extra structure is a finding and not a problem, so a `significant` comparison can be `ok`.
        """
        return (*self.warnings, self.no_p_value) if self.no_p_value else self.warnings

    @property
    def headline(self) -> str:
        """The result in one sentence, with its p-value."""
        if self.no_p_value:
            return "No test of extra structure could be made."
        found = "More structure than" if self.significant else "No structure found beyond what"
        own = self.settings["match"] == "realised"
        cause = "its couplings require" if own else "the task requires"
        return f"{found} {cause} ({wording.p_value_of(self)})."

    @property
    def sentences(self) -> list[str]:
        """The result in three plain sentences."""
        return wording.three_sentences(self)

    @property
    def findings(self) -> list[str]:
        """The slope, the largest deviations and the task performance, as sentences."""
        scaling = f"Observed Corr(w, I) is {self.slope:.2f} times the prediction."
        lines = [scaling if math.isfinite(self.slope) else "There is no Corr(w, I) to compare."]
        lines += filter(None, [self.no_p_value])
        deviations = self.deviations
        for name, row in deviations.head(_MAX_LISTED).iterrows():
            label = f"{name} ({MEANINGS[name]})" if name in MEANINGS else name
            lines.append(
                f"{label}: {row['observed']:.3f}, predicted {row['predicted']:.3f} "
                f"({row['z']:+.1f} standard errors)."
            )
        if len(deviations) > _MAX_LISTED:
            lines.append(f"{len(deviations) - _MAX_LISTED} more statistics deviate.")
        if (means := self.mean_performance) is not None:
            scores = ", ".join(f"{name} {value:#.3g}" for name, value in means.items())
            lines.append(f"Mean {str(means.name).replace('_', ' ')} on the task: {scores}.")
        if self.surrogates_suffice is not None and self.significant and not self.warnings:
            lines.append(
                f"Surrogates come within {CLOSE} of the original without the extra structure."
                if self.surrogates_suffice
                else "Surrogates fall short, so some of the extra structure may serve the task."
            )
        return lines

    def to_datatree(self) -> xr.DataTree:
        children = {"maxent": self.maxent.to_datatree(), "network": self.network.to_datatree()}
        if self.task is not None:
            children["task"] = self.task.to_datatree()
        return _STORED.to_tree(self, variables={"slope": self.slope}, children=children)

    @classmethod
    def from_datatree(cls, tree: xr.DataTree) -> Self:
        return cls(
            maxent=maxent_from_datatree(tree.children["maxent"]),
            network=Network.from_datatree(tree.children["network"]),
            task=Task.from_datatree(tree.children["task"]) if "task" in tree.children else None,
            **_STORED.from_tree(tree),
        )

    def _main_table(self) -> tuple[pd.DataFrame | None, str]:
        return self.deviations.round(3) if len(self.deviations) else None, "What deviates."

    def _summary(self) -> Summary:
        return super()._summary()._replace(title=self.headline)

    def __str__(self) -> str:
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        findings = [f"- {finding}" for finding in self.findings]
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([*warnings, self.headline, *findings, *notes])
