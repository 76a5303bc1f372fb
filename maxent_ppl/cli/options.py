"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..errors import InputError

if TYPE_CHECKING:
    from ..maxent import MaxEnt
    from ..task import Task

BAD_INPUT, NOT_CONVERGED = 2, 3

Contexts = Annotated[int | None, Option(help="Input selection with this many contexts.")]
Target = Annotated[
    Path | None, Option(metavar="FILE", help="Any linear task: a matrix, one row a context.")
]
Variance = Annotated[float | None, Option(help="The weight scale: E[w^2] = E[I^2].")]
OutputVariance = Annotated[float | None, Option(help="E[w^2], in place of --variance.")]
InputVariance = Annotated[
    str | None, Option(metavar="V[,V...]", help="E[I^2]: one value, or one per input.")
]
Gains = Annotated[str, Option(help="binary or continuous.")]
Neurons = Annotated[int, Option(help="The size of the network.")]
Temperature = Annotated[float, Option(help="Of the likelihood; lower fits the task more tightly.")]
Chains = Annotated[int, Option(help="Markov chains.")]
Draws = Annotated[int, Option(help="Draws kept from each chain.")]
Warmup = Annotated[int | None, Option(help="Steps before the first draw.")]
Thin = Annotated[int | None, Option(help="Steps for each draw.")]
TargetAccept = Annotated[float | None, Option(help="Raise it against divergences.")]
Seed = Annotated[int, Option(help="The same seed repeats a run exactly.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="The folder for the results. Without it, none is saved."),
]
Progress = Annotated[
    bool | None, Option(help="Show progress bars. The default is to, in a terminal.")
]


def task_of(contexts: int | None, target: Path | None) -> "Task":
    if target is None and contexts is not None:
        from ..task import input_selection

        return input_selection(contexts)
    if target is None:
        raise InputError("Give the task, as --contexts K or --target FILE.")
    from ..readers.targets import read_target

    task = read_target(target)
    if contexts not in (None, task.contexts):
        raise InputError(f"{target} has {task.contexts} contexts, not {contexts}. Drop --contexts.")
    return task


def maxent_of(
    task: "Task",
    variance: float | None,
    output_variance: float | None,
    input_variance: str | None,
    gains: str,
) -> "MaxEnt":
    from ..solver.solve import solve

    inputs = None if input_variance is None else numbers(input_variance, "--input-variance", float)
    return solve(
        task,
        variance,
        gains,
        output_variance=output_variance,
        input_variance=inputs[0] if inputs and len(inputs) == 1 else inputs,
    )


def numbers(text: str, option: str, kind: type) -> list:
    """A list written with commas."""
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        example = "1,2" if kind is int else "0.5,2"
        raise InputError(f"{option} takes numbers such as {example}, not {text!r}.") from None


def given(**options: object) -> dict:
    """The options that were set, so that the others keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}
