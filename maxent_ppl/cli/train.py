"""``maxent-ppl train``."""

from typing import Annotated

import typer
from typer import Option

from . import options as o
from .output import Output, print_facts, print_table, shows_progress


def train(
    contexts: o.Contexts = None,
    target: o.Target = None,
    init_variance: Annotated[
        float, Option("--init-variance", "--variance", help="The variance of the initial weights.")
    ] = 2.0,
    neurons: o.Neurons = 5000,
    activation: Annotated[str, Option(help="relu, erf or tanh.")] = "relu",
    steps: Annotated[int | None, Option(help="The most gradient steps to take.")] = None,
    learning_rate: Annotated[
        float | None, Option(help="By default, it is adapted at each step.")
    ] = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    progress: o.Progress = None,
) -> None:
    """Train a non-linear network by gradient descent.

    Writes network.nc and report.html.
    """
    output = Output(out, "network.nc", "report.html")
    task = o.task_of(contexts, target)
    from maxent_ppl.networks.training.train import train

    tuning = o.given(steps=steps, learning_rate=learning_rate, progress=shows_progress(progress))
    trained = train(task, neurons, init_variance, activation, seed, **tuning)
    print_facts(
        {
            "task": repr(task),
            "converged": trained.converged,
            "test error": trained.test_error,
            "output variance": trained.output_variance,
            "input variance": trained.input_variance,
        }
    )
    print_table("Populations", trained.populations())
    if output:
        from maxent_ppl.views.reports.networks import network_page

        output.write({"network.nc": trained, "report.html": network_page(trained)})
    if not trained.converged:
        raise typer.Exit(o.NOT_CONVERGED)
