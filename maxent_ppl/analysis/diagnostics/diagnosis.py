"""The result of `diagnose`."""

import json
from dataclasses import dataclass
from typing import Self

import pandas as pd
import xarray as xr

from maxent_ppl.files.storage.tables import table_from_tree, table_to_tree
from maxent_ppl.support.results import Assessed, Result

_OMISSIONS = ("unchecked", "unjudged")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Assessed, Result):
    """Whether a fit's chains converged, and the statistics that show it. `diagnose` returns it.

    Attributes:
        problems: A sentence for each check that failed, with its remedy.
        table: One row for each scalar quantity, with its ``mean``, ``sd``, ``mcse``, ``r_hat``,
            ``ess_bulk`` and ``ess_tail``. A discrete quantity also has ``flips``, the number of
            times that it changed. A constraint also has its ``target``, and
            ``z = (mean - target) / mcse``. Its ``mcse`` is scaled up if the chain's draws are less
            spread than exact ones. The ``error`` of a non-linear distribution may lie below its
            target, and then has z = 0. NaN marks a column that does not apply, such as the ESS of a
            quantity that never changes.
        divergences: The number of divergences, or None if the kernel does not report them reliably.
        bfmi: The lowest BFMI of any chain, or None if the fit does not record the energy.
        unchecked: A sentence for each thing that could not be checked, and that `ok` therefore does
            not cover. These are entries that never change, as in a Cholesky factor; variables
            outside the chosen summaries; and divergences that the run did not record. NumPyro's
            `DiscreteHMCGibbs` records them only with ``extra_fields=["hmc_state.diverging"]``.
        unjudged: The name of every variable or entry whose mixing was not judged.
    """

    _title = "Diagnosis"

    problems: tuple[str, ...]
    table: pd.DataFrame
    divergences: int | None = None
    bfmi: float | None = None
    unchecked: tuple[str, ...] = ()
    unjudged: tuple[str, ...] = ()

    @property
    def sentences(self) -> list[str]:
        """Whether the chains converged, and the worst value of each check."""
        return [f"{self.headline} {self.evidence}"]

    @property
    def notes(self) -> tuple[str, ...]:
        """The same as `unchecked`, under the name that every result uses."""
        return self.unchecked

    @property
    def constraints(self) -> pd.DataFrame:
        """The rows of `table` that have a target."""
        return self.table.loc[self.table["target"].notna(), ["target", "mean", "mcse", "z"]]

    @property
    def headline(self) -> str:
        if self.ok:
            return "The chains converged."
        return "The chains did not converge to the intended distribution."

    @property
    def evidence(self) -> str:
        """The worst value of each check, as a sentence."""
        table = self.table
        found = {
            "largest R-hat {:.3f}": table["r_hat"].max(),
            "smallest effective sample size {:,.0f}": table[["ess_bulk", "ess_tail"]].min().min(),
            "fewest flips {:,.0f}": table["flips"].min(),
            "largest miss of a constraint {:.1f} MCSE": table["z"].abs().max(),
            "{} divergences": self.divergences,
            "BFMI {:.2f}": self.bfmi,
        }
        parts = [text.format(value) for text, value in found.items() if pd.notna(value)]
        return f"Over {len(table):,} quantities: {', '.join(parts) or 'nothing to measure'}."

    def to_datatree(self) -> xr.DataTree:
        record = {name: getattr(self, name) for name in ("problems", "divergences", "bfmi")}
        root = xr.Dataset(attrs={"verdict": json.dumps(record)})
        root.attrs |= {n: json.dumps(getattr(self, n)) for n in _OMISSIONS if getattr(self, n)}
        return xr.DataTree(root, children={"table": table_to_tree(self.table)})

    @classmethod
    def from_datatree(cls, tree: xr.DataTree) -> Self:
        record = json.loads(tree.attrs["verdict"])
        table = table_from_tree(tree.children["table"])
        omissions = {name: tuple(json.loads(tree.attrs.get(name, "[]"))) for name in _OMISSIONS}
        problems = tuple(record["problems"])
        return cls(problems, table, record["divergences"], record["bfmi"], **omissions)

    def _main_table(self) -> tuple[pd.DataFrame, str]:
        table = self.table.dropna(axis=1, how="all")
        if "ess_bulk" in table:
            table = table.sort_values("ess_bulk")
        return table, "The fewest effective draws first."
