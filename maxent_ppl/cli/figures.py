"""``maxent-ppl figures``."""

from typing import Annotated

from typer import Option

from . import options as o
from .output import say, shows_progress
from .sweep import Folder, Scheduler, Workers, conclude, names


def figures(
    out: Folder,
    only: Annotated[
        list[str] | None,
        Option(
            metavar="NAME[,NAME...]",
            help="binary-2, binary-10, continuous-2, gains, gradient-descent, multipliers, "
            "phase-diagram, methods, matching, nonlinear, verdicts or learning.",
        ),
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Train fewer and smaller networks.")] = False,
    scheduler: Scheduler = None,
    workers: Workers = 1,
    progress: o.Progress = None,
) -> None:
    """Redraw the paper's figures, and four more.

    Writes each as PNG and PDF, with its numbers as CSV.
    """
    from maxent_ppl.views.paper.figures import checked_names, write_figure
    from maxent_ppl.views.paper.studies import Studies

    chosen = checked_names(names(",".join(only)) if only else None)
    studies = Studies(
        out, quick=quick, scheduler=scheduler, progress=shows_progress(progress), workers=workers
    )
    for name in chosen:
        write_figure(name, studies)
        say(f"Wrote {out / name}.png, .pdf and .csv")
    conclude(studies.problems)
