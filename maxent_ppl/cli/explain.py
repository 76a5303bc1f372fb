"""``maxent-ppl explain``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from maxent_ppl.support.errors import InputError

from . import options as o
from . import roles
from .output import Output, say, say_table, shows_progress
from .sweep import Scheduler, Workers


@o.with_groups
def explain(
    files: roles.NetworkFiles,
    *,
    trials: roles.TrialsFile = None,
    reading: roles.Reading,
    reading_trials: roles.ReadingTrials,
    rank: Annotated[
        int | None, Option(help="Of the core. The default is the lowest that performs as well.")
    ] = None,
    tolerance: Annotated[
        float | None,
        Option(
            help="The relative squared error allowed in the function; give networks the same one "
            "to compare them. The default is the loosest at which surrogates perform as well."
        ),
    ] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    scheduler: Scheduler = None,
    workers: Workers = 1,
    progress: o.Progress = None,
) -> None:
    """Find how much of a network's structure its function forces.

    Without roles, this lists the file's arrays and suggests options. Writes report.html and
    explanation.nc; for several files, explanations.csv and each one's result under jobs/.
    """
    single = len(files) == 1
    if single and (scheduler or workers != 1):
        raise InputError("--scheduler and --workers apply only to several files. Leave them out.")
    output = Output(out, "report.html", "explanation.nc" if single else "explanations.csv")
    networks, shown = roles.read(files, reading, trials, reading_trials)
    if shown is None:
        _require_own_task(networks)
    options: dict[str, Any] = {"seed": seed, "rank": rank, "tolerance": tolerance}
    options |= {"progress": shows_progress(progress)}
    if single:
        ok = _explain_one(files[0], networks[str(files[0])], shown, options, output)
    else:
        running = {"out": out, "scheduler": scheduler, "workers": workers}
        ok = _explain_many(networks, shown, options | running, output)
    if not ok:
        raise typer.Exit(o.NOT_CONVERGED)


def _require_own_task(networks: Mapping[str, Any]) -> None:
    for name, network in networks.items():
        try:
            network.default_trials(count=4)
        except InputError:
            raise InputError(
                f"{name} needs its trials. Give --trials FILE, with arrays named inputs, (trials, "
                "steps, inputs), and targets."
            ) from None


def _explain_one(
    file: Path, network: Any, trials: Any, options: dict[str, Any], output: Output
) -> bool:
    from maxent_ppl.analysis.explanation.explain import explain

    explanation = explain(network, trials, **options)
    say(explanation)
    if output:
        from maxent_ppl.views.reports.explanations import explanation_page

        page = explanation_page(explanation, file.absolute().name)
        output.write({"report.html": page, "explanation.nc": explanation})
    return explanation.ok


def _explain_many(
    networks: Mapping[str, Any], trials: Any, options: dict[str, Any], output: Output
) -> bool:
    from maxent_ppl.analysis.explanation.explain import explain_many
    from maxent_ppl.nulls.many import table_of

    outcomes = explain_many(networks, trials, **options)
    table = table_of(outcomes)
    say_table(table)
    if output:
        from maxent_ppl.views.reports.explanations import overview_page

        finished = {name: one.result for name, one in outcomes.items() if one.result is not None}
        page = overview_page(table, finished)
        output.write({"report.html": page, "explanations.csv": table.reset_index()})
    return bool(table["ok"].all())
