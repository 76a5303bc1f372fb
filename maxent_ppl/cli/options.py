"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from maxent_ppl.support.errors import InputError

if TYPE_CHECKING:
    from maxent_ppl.nulls.interface import AnyMaxEnt
    from maxent_ppl.tasks.task import Task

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
ContextVariance = Annotated[
    str | None,
    Option(metavar="V[,V...]", help="With --activation, E[H^2]: one value, or one per context."),
]
Activation = Annotated[
    str | None,
    Option(
        help="Constrain the non-linear network, not its linearisation: relu, tanh, erf, softplus, "
        "sigmoid or rectified-tanh. --variance then stands for any variance that is not given."
    ),
]
Tolerance = Annotated[
    float | None,
    Option(help="With --activation, the relative squared error allowed. The default is 0.001."),
]
Particles = Annotated[
    int | None, Option(help="With --activation, more lower the solver's Monte Carlo error.")
]
Bound = Annotated[
    float | None,
    Option(help="With --activation, the largest length of (I, H), in standard deviations."),
]
LinearGains = Annotated[
    str | None, Option(help="Without --activation: binary, the default, or continuous.")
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
        from maxent_ppl.tasks.task import input_selection

        return input_selection(contexts)
    if target is None:
        raise InputError("Give the task, as --contexts K or --target FILE.")
    from maxent_ppl.files.roles.targets import read_target

    task = read_target(target)
    if contexts not in (None, task.contexts):
        raise InputError(f"{target} has {task.contexts} contexts, not {contexts}. Drop --contexts.")
    return task


def maxent_of(
    task: "Task",
    variance: float | None,
    output_variance: float | None,
    input_variance: str | None,
    gains: str | None,
    activation: str | None,
    *,
    seed: int = 0,
    progress: bool = False,
    **nonlinear: Any,
) -> "AnyMaxEnt":
    """`nonlinear` holds the options that need an `activation`, None if they were not given."""
    nonlinear = given(**nonlinear)
    variances = {
        "output_variance": output_variance,
        "input_variance": _variances(input_variance, "--input-variance"),
    }
    if activation is None:
        refuse_without_activation(**nonlinear)
        from maxent_ppl.nulls.linear.solve import solve

        return solve(task, variance, "binary" if gains is None else gains, **variances)
    if gains is not None:
        raise InputError("With --activation, the gains follow from the weights. Drop --gains.")
    context = nonlinear.pop("context_variance", None)
    variances["context_variance"] = _variances(context, "--context-variance")
    missing = [name for name, value in variances.items() if value is None]
    if missing and variance is None:
        raise InputError(f"Give {_flags(missing)}, or --variance to stand for what is missing.")
    if not missing and variance is not None:
        raise InputError("All three variances are given, so --variance does nothing. Drop it.")
    from maxent_ppl.nulls.nonlinear.solve import solve_nonlinear
    from maxent_ppl.support.checks import positive

    variances |= {name: positive(variance, "--variance") for name in missing}
    return solve_nonlinear(task, activation, seed=seed, progress=progress, **variances, **nonlinear)


def refuse_without_activation(**options: object) -> None:
    if names := list(given(**options)):
        raise InputError(
            f"Only the non-linear distribution takes {_flags(names)}. Add --activation, such as "
            "--activation relu."
        )


def _flags(names: list[str]) -> str:
    return " and ".join(f"--{name.replace('_', '-')}" for name in names)


def _variances(text: str | None, option: str) -> Any:
    values = None if text is None else numbers(text, option, float)
    return values[0] if values and len(values) == 1 else values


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
