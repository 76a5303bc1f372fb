"""``maxent-ppl sweep``."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from maxent_ppl.files.storage.atomic import checked_folder

from . import options as o
from .output import print_facts, print_table, say, shows_progress

Folder = Annotated[Path, Option(metavar="DIR", help="The folder for the results. Reruns resume.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="A Dask scheduler. Without it, jobs run on this machine."),
]
Workers = Annotated[int, Option(help="Run this many jobs at once, on this machine.")]
_PROBLEMS_SHOWN = 10


def sweep(
    contexts: Annotated[str, Option(metavar="K[,K...]", help="Numbers of contexts.")],
    variance: Annotated[
        str, Option(metavar="V[,V...]", help="The weight scale, initial or prior variance.")
    ],
    out: Folder,
    seeds: Annotated[int, Option(help="The number of seeds, counted from 0.")] = 10,
    methods: Annotated[
        str, Option(help="The methods to run, separated by commas.")
    ] = "maxent,train,posterior",
    gains: o.Gains = "binary",
    neurons: Annotated[int | None, Option(help="The size of trained networks.")] = None,
    activation: Annotated[
        str | None, Option(help="The activation of trained networks: relu, erf or tanh.")
    ] = None,
    steps: Annotated[int | None, Option(help="The most gradient steps to take.")] = None,
    posterior_neurons: Annotated[int | None, Option(help="The size of Bayesian networks.")] = None,
    network: Annotated[
        str | None, Option(help="The Bayesian network: gain-modulated, relu or erf.")
    ] = None,
    temperature: Annotated[float | None, Option(help="The likelihood's temperature.")] = None,
    chains: Annotated[int | None, Option(help="The number of Markov chains.")] = None,
    draws: Annotated[int | None, Option(help="Draws kept from each chain.")] = None,
    warmup: o.Warmup = None,
    thin: o.Thin = None,
    scheduler: Scheduler = None,
    workers: Workers = 1,
    progress: o.Progress = None,
) -> None:
    """Run a grid of MaxEnt, training and posterior jobs.

    Writes sweep.nc, and each job under jobs/ as it finishes.
    """
    from maxent_ppl.analysis.sweeps.dataset import problems, statuses
    from maxent_ppl.analysis.sweeps.grid import Grid
    from maxent_ppl.analysis.sweeps.sweep import FILE, run_grid

    schedule = o.given(chains=chains, draws=draws, warmup=warmup, thin=thin)
    model = o.given(neurons=posterior_neurons, network=network, temperature=temperature)
    grid = Grid.checked(
        names(methods),
        o.numbers(contexts, "--contexts", int),
        o.numbers(variance, "--variance", float),
        seeds,
        gains,
        train=o.given(neurons=neurons, activation=activation, steps=steps),
        posterior=model | schedule,
    )
    folder, shown = checked_folder(out), shows_progress(progress)
    results = run_grid(grid, folder, scheduler=scheduler, workers=workers, progress=shown)
    print_facts(Counter(status for status, _ in statuses(results).values()))
    means = results[["weight_scale", "coupling"]].where(results.converged).mean("seed")
    table = means.assign(converged=results.converged.sum("seed")).to_dataframe()
    print_table("Means over the seeds that converged", table)
    say(f"\nWrote {out / FILE}")
    conclude(problems(results))


def names(text: str) -> list[str]:
    """Parse a comma-separated list of names."""
    return [name.strip() for name in text.split(",")]


def conclude(problems: Sequence[str]) -> None:
    """List the jobs that went wrong, and set the exit status."""
    if problems:
        say(f"\n{len(problems)} job(s) failed or did not converge:")
        say("\n".join(f"- {problem}" for problem in problems[:_PROBLEMS_SHOWN]))
        raise typer.Exit(o.NOT_CONVERGED)
