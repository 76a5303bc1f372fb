"""Stores a `MaxEnt` in one flat group, since ArviZ 0.23 drops nested ones."""

from typing import TYPE_CHECKING

from maxent_ppl.support.results import Settings, tree_of
from maxent_ppl.support.types import Options
from maxent_ppl.tasks.task import Task

from .parameters import Eigenvalues, LinearParameters

if TYPE_CHECKING:
    import xarray as xr

_NUMBERS = ("alpha", "output_variance")
_BY_INPUT = ("beta", "input_variance")


def to_datatree(maxent: LinearParameters) -> "xr.DataTree":
    numbers = *_NUMBERS, "entropy", "residual", "quadrature_error"
    variables: dict[str, object] = {name: getattr(maxent, name) for name in numbers}
    variables |= {name: ("input", getattr(maxent, name)) for name in _BY_INPUT}
    if maxent.symmetric:
        variables |= {"s": maxent.s, "t": maxent.t}
    else:
        variables["gamma"] = (("input", "context"), maxent.gamma)
    if maxent.gain_kind == "fixed":
        variables["fixed_gains"] = (("fixed_neuron", "context"), maxent.gains)
    attrs = {"gains": maxent.gain_kind, "settings": Settings(maxent.settings).json}
    task = maxent.task.to_datatree().data_vars
    return tree_of(variables | {str(name): task[name] for name in task}, attrs)


def fields_of(tree: "xr.DataTree") -> Options:
    """Read the arguments of `MaxEnt` from a stored tree."""
    data = {str(name): variable.values.copy() for name, variable in tree.data_vars.items()}
    gamma = Eigenvalues(float(data["s"]), float(data["t"])) if "s" in data else data["gamma"]
    return {
        "task": Task.from_datatree(tree),
        "gains": data["fixed_gains"] if tree.attrs["gains"] == "fixed" else tree.attrs["gains"],
        "coupling_multipliers": gamma,
        "settings": Settings.of(tree),
        **{name: data[name] for name in _BY_INPUT},
        **{name: data[name].item() for name in _NUMBERS},
    }
