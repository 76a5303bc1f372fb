"""``maxent-ppl report``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maxent_ppl.files.storage.atomic import require_writable
from maxent_ppl.support.errors import InputError


def report(
    file: Annotated[Path, Argument(help="A result saved by this package.")],
    out: Annotated[
        Path | None, Option(help="An .html file or a folder. The default is FILE, ending in .html.")
    ] = None,
) -> None:
    """Write the report of a saved result."""
    if out is not None and (out.is_dir() or not out.suffix):
        out = out / "report.html"
    target = require_writable(out or file.parent / f"{file.stem}.html")
    if target.suffix not in (".html", ".htm") or target.resolve() == file.resolve():
        raise InputError(f"The report needs an .html file of its own, not {target}. Set --out.")
    from maxent_ppl.files.storage.netcdf import load
    from maxent_ppl.views.reports.report import report

    print("Wrote", report(load(file), target))
