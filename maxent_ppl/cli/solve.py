"""``maxent-ppl solve``."""

from . import options as o
from .output import Output, print_maxent


def solve(
    contexts: o.Contexts = None,
    target: o.Target = None,
    variance: o.Variance = None,
    output_variance: o.OutputVariance = None,
    input_variance: o.InputVariance = None,
    gains: o.Gains = "binary",
    out: o.Out = None,
) -> None:
    """Find the multipliers and the exact populations.

    Writes maxent.nc.
    """
    output = Output(out, "maxent.nc")
    task = o.task_of(contexts, target)
    maxent = o.maxent_of(task, variance, output_variance, input_variance, gains)
    print_maxent(maxent)
    if output:
        output.write({"maxent.nc": maxent})
