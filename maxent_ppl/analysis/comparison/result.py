"""The result of `compare`."""

import json
import math
from dataclasses import dataclass
from typing import Self

import xarray as xr

from maxent_ppl.files.storage.tables import table_from_tree, table_to_tree
from maxent_ppl.networks.network import Network
from maxent_ppl.nulls.interface import maxent_from_datatree
from maxent_ppl.support.results import Result, Settings, Summary, tree_of
from maxent_ppl.tasks.task import Task

from . import wording
from .evidence import CLOSE, Evidence
from .evidence import slope as slope
from .structure import MEANINGS

_TABLES = ("table", "structure", "by_network", "performance", "psychometric")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Evidence, Result):
    __doc__ = Evidence.__doc__

    @property
    def headline(self) -> str:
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
        for name, row in deviations.head(5).iterrows():
            label = f"{name} ({MEANINGS[name]})" if name in MEANINGS else name
            lines.append(
                f"{label}: {row['observed']:.3f}, predicted {row['predicted']:.3f} "
                f"({row['z']:+.1f} standard errors)."
            )
        if len(deviations) > 5:
            lines.append(f"{len(deviations) - 5} more statistics deviate.")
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
        for name in _TABLES:
            if (table := getattr(self, name)) is not None:
                children[name] = table_to_tree(table)
        attrs: dict[str, str | None] = {
            name: json.dumps(getattr(self, name)) for name in ("notes", "warnings")
        }
        attrs |= {"settings": self.settings.json, "no_p_value": self.no_p_value or None}
        return tree_of({"p_value": self.p_value, "slope": self.slope}, attrs, children)

    @classmethod
    def from_datatree(cls, tree: xr.DataTree) -> Self:
        return cls(
            maxent=maxent_from_datatree(tree.children["maxent"]),
            network=Network.from_datatree(tree.children["network"]),
            p_value=tree["p_value"].item(),
            notes=tuple(json.loads(tree.attrs["notes"])),
            warnings=tuple(json.loads(tree.attrs["warnings"])),
            settings=Settings.of(tree),
            no_p_value=tree.attrs.get("no_p_value", ""),
            task=Task.from_datatree(tree.children["task"]) if "task" in tree.children else None,
            **{n: table_from_tree(tree.children[n]) for n in _TABLES if n in tree.children},
        )

    def _summary(self) -> Summary:
        lines = [*(f"Warning: {line}" for line in self.warnings), *self.sentences, *self.notes]
        deviations = self.deviations.round(3) if len(self.deviations) else None
        return Summary(self.headline, lines, {}, deviations, "What deviates.")

    def __repr__(self) -> str:
        lines = [f"Warning: {warning}" for warning in self.warnings]
        lines += [self.headline, *(f"- {line}" for line in self.findings)]
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])
