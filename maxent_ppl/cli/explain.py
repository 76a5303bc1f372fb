"""``maxent-ppl explain``."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Options, Unchecked

from . import options as o
from . import roles
from .output import Output, say, say_table, shows_progress
from .sweep import Scheduler, Workers

if TYPE_CHECKING:
    from maxent_ppl.networks.interface import AnyNetwork
    from maxent_ppl.tasks.trials import Trials


@o.with_groups
def explain(
    files: roles.NetworkFiles,
    *,
    trials: roles.TrialsFile = None,
    reading: roles.Reading,
    reading_trials: roles.ReadingTrials,
    rank: Annotated[
        int | None,
        Option(
            help="The rank of the low-rank approximation (the core) that is explained. The default "
            "is the lowest that performs as well as the network."
        ),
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

    If no option says which array is which, this lists the file's arrays and suggests options.

    Writes report.html and explanation.nc. For several files, it writes explanations.csv, and each
    network's result under jobs/.
    """
    single = len(files) == 1
    if single and (scheduler or workers != 1):
        raise InputError("--scheduler and --workers apply only to several files. Leave them out.")
    output = Output(out, "report.html", "explanation.nc" if single else "explanations.csv")
    networks, given_trials = roles.read(files, reading, trials, reading_trials)
    if given_trials is None:
        _require_own_task(networks)
    options: Options = {"seed": seed, "rank": rank, "tolerance": tolerance}
    options |= {"progress": shows_progress(progress)}
    if single:
        ok = _explain_one(files[0], networks[str(files[0])], given_trials, options, output)
    else:
        running = {"out": out, "scheduler": scheduler, "workers": workers}
        ok = _explain_many(networks, given_trials, options | running, output)
    if not ok:
        raise typer.Exit(o.NOT_CONVERGED)


def _require_own_task(networks: Mapping[str, "AnyNetwork"]) -> None:
    for name, network in networks.items():
        try:
            network.default_trials(count=4)
        except InputError:
            raise InputError(
                f"{name} needs its trials. Give --trials FILE, with arrays named inputs, (trials, "
                "steps, inputs), and targets."
            ) from None


def _explain_one(
    file: Path, network: Unchecked, trials: "Trials | None", options: Options, output: Output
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
    networks: Mapping[str, Unchecked],
    trials: "Trials | None",
    options: Options,
    output: Output,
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
