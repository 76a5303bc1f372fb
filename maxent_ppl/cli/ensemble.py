"""``maxent-ppl ensemble``."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import UserModel

from . import options as o
from . import roles
from .output import Output, say, say_table, shows_progress
from .sweep import Scheduler, Workers


@o.with_groups
def ensemble(
    files: roles.NetworkFiles,
    *,
    trials: roles.TrialsFile = None,
    reading: roles.Reading,
    reading_trials: roles.ReadingTrials,
    initial: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="The network before training, read with the same options. The draws keep their "
            "overlap with it. For several networks, give it once or once for each.",
        ),
    ] = None,
    level: Annotated[
        float | None, Option(help="The mean loss to hold. The default is the network's own.")
    ] = None,
    held_out: Annotated[
        float, Option(help="The share of the trials kept for scoring; 0 if the task has no others.")
    ] = 0.25,
    frozen: Annotated[
        list[str] | None, Option(metavar="NAME", help="An array that keeps its values. Repeatable.")
    ] = None,
    method: Annotated[
        Literal["auto", "exact", "fresh"],
        Option(help="The exact sampler on fixed trials, or the faster one on fresh draws of them."),
    ] = "auto",
    information: Annotated[bool, Option(help="Without it, a run takes half as long.")] = True,
    effort: Annotated[float, Option(help="Multiplies each chain's planned length.")] = 1.0,
    minutes: Annotated[float, Option(help="The budget of time for each network.")] = 30,
    seed: o.Seed = 0,
    out: o.Out = None,
    scheduler: Scheduler = None,
    workers: Workers = 1,
    progress: o.Progress = None,
) -> None:
    """Draw the most random networks of your architecture that do your task.

    Writes report.html and ensemble.nc; for several files, ensembles.csv and each one's result under
    jobs/. The chains are kept under chains/ as they run, so the same command resumes.
    """
    if trials is None:
        raise InputError("The ensemble needs a task. Give --trials FILE, with inputs and targets.")
    if initial and len(initial) not in (1, len(files)):
        raise InputError(
            f"There are {len(files)} networks and {len(initial)} files for --initial. Give one for "
            "each network, in the same order, or a single one if they all started from it."
        )
    single = len(files) == 1
    output = Output(out, *(("report.html", "ensemble.nc") if single else ("ensembles.csv",)))
    networks, shown = roles.read(files, reading, trials, reading_trials)
    from maxent_ppl.files.roles.networks import read_network
    from maxent_ppl.nulls.ensemble.solve import sample_ensemble

    starts = [read_network(file, **reading, trials=shown) for file in initial or ()]
    given: UserModel = networks[str(files[0])] if single else networks
    result = sample_ensemble(
        given,
        shown,
        seed,
        shows_progress(progress),
        level,
        held_out,
        method=method,
        initial=starts[0] if len(starts) == 1 else starts or None,
        frozen=frozen,
        information=information,
        effort=effort,
        minutes=minutes,
        out=out,
        scheduler=scheduler,
        workers=workers,
    )
    if single:
        say(result)
    else:
        say_table(result)
    if output and single:
        from maxent_ppl.views.reports.ensembles import ensemble_page

        page = ensemble_page(result, files[0].absolute().name)
        output.write({"report.html": page, "ensemble.nc": result})
    elif output:
        output.write({"ensembles.csv": result.reset_index()})
    if not (result.ok if single else result["ok"].all()):
        raise typer.Exit(o.NOT_CONVERGED)
