"""``maxent-ppl solve``."""

from typing import Annotated

from typer import Option

from . import options as o
from .output import Output, print_maxent, shows_progress


@o.with_groups
def solve(
    *,
    contexts: o.Contexts = None,
    target: o.Target = None,
    solving: o.Solving,
    seed: Annotated[int | None, Option(help="With --activation, the solver's seed.")] = None,
    out: o.Out = None,
    progress: o.Progress = None,
) -> None:
    """Solve for a task's maximum-entropy distribution of neurons.

    Writes maxent.nc.
    """
    output = Output(out, "maxent.nc")
    task = o.task_of(contexts, target)
    if "activation" not in solving:
        o.refuse_without_activation(seed=seed)
    maxent = o.maxent_of(task, seed=seed or 0, progress=shows_progress(progress), **solving)
    print_maxent(maxent)
    if output:
        output.write({"maxent.nc": maxent})
