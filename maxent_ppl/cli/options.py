"""Options that several commands share."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias, TypeVar

from typer import Option

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Forwarded, Options

if TYPE_CHECKING:
    from maxent_ppl.nulls.interface import AnyMaxEnt
    from maxent_ppl.tasks.task import Task

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130  # exit statuses

#: The ``Annotated[...]`` type from which Typer builds one option.
OptionAnnotation: TypeAlias = object
#: A subcommand. Typer reads its options from its signature.
Command: TypeAlias = Callable[..., None]
Number = TypeVar("Number", int, float)


class Group(dict[str, OptionAnnotation]):
    """Options that belong together, each made by `option` and keyed by name. See `with_groups`."""


def option(kind: type, meaning: str | None, *flags: str, **more: Forwarded) -> OptionAnnotation:
    """Declare an optional flag of the type `kind`, with `meaning` as its help."""
    return Annotated[kind | None, Option(*flags, help=meaning, **more)]


def with_groups(command: Command) -> Command:
    """Let a keyword-only parameter that is annotated with a `Group` stand for all its options.

    Typer sees the group's options in place of that parameter. The command receives a dict of those
    that the user gave.
    """
    groups: dict[str, Group] = {}
    parameters = []
    for one in inspect.signature(command).parameters.values():
        if isinstance(group := getattr(one.annotation, "__metadata__", [None])[0], Group):
            groups[one.name] = group
            parameters += [one.replace(name=n, annotation=group[n], default=None) for n in group]
        else:
            parameters.append(one)

    @wraps(command)
    def spelled_out(**values: object) -> None:
        for name, group in groups.items():
            values[name] = given(**{member: values.pop(member) for member in group})
        command(**values)

    spelled_out.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spelled_out.__annotations__ = {one.name: one.annotation for one in parameters}
    return spelled_out


Contexts = Annotated[int | None, Option(help="The task: input selection with this many contexts.")]
Target = Annotated[
    Path | None, Option(metavar="FILE", help="The task: a target matrix with one row per context.")
]
Solving = Annotated[
    Options,
    Group(
        variance=option(float, "The weight scale: E[w^2] = E[I^2]."),
        output_variance=option(float, "E[w^2], in place of --variance."),
        input_variance=option(str, "E[I^2]: one value, or one per input.", metavar="V[,V...]"),
        gains=option(str, "Without --activation: binary, the default, or continuous."),
        activation=option(
            str,
            "Constrain the non-linear network, not its linearisation: relu, tanh, erf, softplus, "
            "sigmoid or rectified-tanh. --variance then stands for any variance that is not given.",
        ),
        context_variance=option(
            str, "With --activation, E[H^2]: one value, or one per context.", metavar="V[,V...]"
        ),
        tolerance=option(
            float, "With --activation, the relative squared error allowed. The default is 0.001."
        ),
        particles=option(
            int, "With --activation, the solver's number of particles. More are more accurate."
        ),
        bound=option(
            float, "With --activation, the largest length of (I, H), in standard deviations."
        ),
    ),
]
Gains = Annotated[str, Option(help="binary or continuous.")]
Neurons = Annotated[int, Option(help="The number of neurons.")]
Temperature = Annotated[
    float, Option(help="The likelihood's temperature. Lower fits the task more tightly.")
]
ChainCount = Annotated[int, Option(help="The number of Markov chains.")]
DrawCount = Annotated[int, Option(help="Draws kept from each chain.")]
Warmup = Annotated[int | None, Option(help="Steps before the first draw.")]
Thin = Annotated[int | None, Option(help="Steps for each draw.")]
TargetAccept = Annotated[
    float | None, Option(help="The acceptance rate that NUTS adapts to. Raise it if steps diverge.")
]
Seed = Annotated[int, Option(help="The same seed repeats a run exactly.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="The folder for the results. Without it, none is saved."),
]
Progress = Annotated[
    bool | None, Option(help="Show progress bars. By default, they are shown in a terminal.")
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
    *,
    seed: int,
    progress: bool,
    variance: float | None = None,
    output_variance: float | None = None,
    input_variance: str | None = None,
    gains: str | None = None,
    activation: str | None = None,
    **nonlinear: Forwarded,
) -> "AnyMaxEnt":
    """Solve the task with the options in `Solving`.

    `nonlinear` holds those needing `activation`.
    """
    variances: Options = {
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


def _variances(text: str | None, option: str) -> float | list[float] | None:
    values = None if text is None else numbers(text, option, float)
    return values[0] if values and len(values) == 1 else values


def numbers(text: str, option: str, kind: type[Number]) -> list[Number]:
    """Parse a comma-separated list of numbers."""
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        example = "1,2" if kind is int else "0.5,2"
        raise InputError(f"{option} takes numbers such as {example}, not {text!r}.") from None


def given(**options: object) -> Options:
    """Keep the options that the user set, so that the others take the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}
