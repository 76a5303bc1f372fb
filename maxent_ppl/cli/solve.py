"""``maxent-ppl solve``."""

from typing import Annotated

from typer import Option

from . import options as o
from .output import Output, print_maxent, shows_progress


def solve(
    contexts: o.Contexts = None,
    target: o.Target = None,
    variance: o.Variance = None,
    output_variance: o.OutputVariance = None,
    input_variance: o.InputVariance = None,
    gains: o.LinearGains = None,
    activation: o.Activation = None,
    context_variance: o.ContextVariance = None,
    tolerance: o.Tolerance = None,
    particles: o.Particles = None,
    bound: o.Bound = None,
    seed: Annotated[int | None, Option(help="With --activation, the solver's seed.")] = None,
    out: o.Out = None,
    progress: o.Progress = None,
) -> None:
    """Find the multipliers and the populations.

    Writes maxent.nc.
    """
    output = Output(out, "maxent.nc")
    task = o.task_of(contexts, target)
    if activation is None:
        o.refuse_without_activation(seed=seed)
    maxent = o.maxent_of(
        task,
        variance,
        output_variance,
        input_variance,
        gains,
        activation,
        seed=seed or 0,
        progress=shows_progress(progress),
        context_variance=context_variance,
        tolerance=tolerance,
        particles=particles,
        bound=bound,
    )
    print_maxent(maxent)
    if output:
        output.write({"maxent.nc": maxent})
