"""What commands print and write."""

import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from maxent_ppl.files.storage.atomic import checked_folder, require_writable, write_files
from maxent_ppl.support.types import Unchecked

from .options import NOT_CONVERGED

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from maxent_ppl.nulls.interface import AnyMaxEnt


class Output:
    """The files that a command writes. Their paths are checked before the work starts.

    An `Output` is false if the user gave no folder.
    """

    def __init__(self, folder: Path | None, *names: str) -> None:
        folder = None if folder is None else checked_folder(folder)
        self.paths = {name: require_writable(folder / name) for name in names} if folder else {}

    def __bool__(self) -> bool:
        return bool(self.paths)

    def write(self, contents: Mapping[str, object]) -> None:
        """Write all the files together.

        A .html file takes a `Page`, a .csv a table, a .nc a result.
        """
        from maxent_ppl.files.storage.netcdf import encode
        from maxent_ppl.support.formatting import csv_bytes

        encoders: dict[str, Callable[[Unchecked], bytes]] = {
            ".html": lambda page: page.html(),
            ".csv": csv_bytes,
        }
        write_files(
            {path: encoders.get(path.suffix, encode)(contents[n]) for n, path in self.paths.items()}
        )
        say("\nWrote", ", ".join(map(str, self.paths.values())))


def say(*parts: object) -> None:
    """Print, and carry on if the pipe has closed, as under ``head``, so that results are saved."""
    try:
        print(*parts, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def shows_progress(option: bool | None) -> bool:
    return sys.stderr.isatty() if option is None else option


def print_facts(values: Mapping[str, object]) -> None:
    from maxent_ppl.support.formatting import cell

    for name, value in values.items():
        say(f"{name:<17} {cell(value, digits=10)}")


def print_table(title: str, table: "pd.DataFrame") -> None:
    say(f"\n{title}\n{table.to_string(float_format='{:z.4f}'.format)}")


def say_table(table: "pd.DataFrame") -> None:
    """Print a table with one row for each network, and then each network's problems."""
    say(table.drop(columns="problems").to_string(float_format="{:.3g}".format))
    for name, problem in table["problems"].items():
        if problem:
            say(f"\n{name}: {problem}")


def print_maxent(maxent: "AnyMaxEnt") -> None:
    from maxent_ppl.nulls.interface import populations_caption

    print_facts(maxent.describe())
    print_table(populations_caption(maxent), maxent.populations())
    for note in maxent.notes:
        say(f"\nNote: {note}")


def conclude_fit(fit: "xr.DataTree", output: Output, name: str, show: list[str]) -> None:
    """Diagnose a fit, print the result, write the files, and set the exit status.

    Args:
        name: The name of the fit's file.
        show: The variables whose posterior means are printed.
    """
    from maxent_ppl.analysis.diagnostics.diagnose import diagnose

    diagnosis = diagnose(fit)
    if show:
        rows = diagnosis.table.index.str.startswith(tuple(show))
        print_table("Posterior", diagnosis.table.loc[rows, ["mean", "sd", "mcse"]].head(24))
    say(f"\n{diagnosis}")
    if output:
        from maxent_ppl.views.reports.fits import fit_page

        output.write({name: fit, "report.html": fit_page(fit, diagnosis)})
    if not diagnosis.ok:
        raise typer.Exit(NOT_CONVERGED)
