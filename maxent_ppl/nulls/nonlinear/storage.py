"""Stores a `NonlinearMaxEnt` in one flat group, since ArviZ 0.23 drops nested ones."""

from typing import TYPE_CHECKING

from maxent_ppl.support.results import Settings, tree_of
from maxent_ppl.support.types import Options
from maxent_ppl.tasks.responses import Responses
from maxent_ppl.tasks.task import Task

from .goals import Goal
from .parameters import NonlinearParameters
from .solver.density import Density, DualVector
from .solver.lift import Lift
from .solver.mixture import Mixture
from .solver.moves import Kernel
from .solver.problem import Orbits, Problem
from .solver.solution import Estimate, VerifiedDensity

if TYPE_CHECKING:
    import xarray as xr

_X, _W, _X2 = "incoming_weight", "outgoing_weight", "other_incoming_weight"
_ESTIMATES = {
    "log_partition": (),
    "misses": (_W,),
    "incoming_squares": (_X,),
    "outgoing_squares": (_W,),
}
_NUMBERS = ("tolerance", "entropy", "information_error")


def to_datatree(maxent: NonlinearParameters) -> "xr.DataTree":
    goal, solution = maxent.goal, maxent.solution
    density, kernel = solution.density, solution.kernel
    problem, (alpha, beta, lam), mixture = density.problem, density.multipliers, kernel.mixture
    source = goal.source.to_datatree().data_vars
    variables: dict[str, object] = {str(name): source[name] for name in source}
    variables |= {name: getattr(maxent, name) for name in (*_NUMBERS, "information", "bound")}
    variables |= {
        "incoming_variance": (_X, maxent.incoming_variance),
        "outgoing_variance": (_W, maxent.outgoing_variance),
        "incoming_scale": (_X, goal.incoming_scale),
        "outgoing_scale": (_W, goal.outgoing_scale),
        "standard_probes": (("orbit", _X), problem.probes),
        "standard_targets": (("orbit", _W), problem.targets),
        "standard_alpha": (_W, alpha),
        "standard_beta": ("weight_group", beta),
        "standard_lambda": (("orbit", _W), lam),
        "standard_draws": (("kept_neuron", _X), solution.draws),
        **problem.orbits._asdict(),
        "lift": ("shell", density.lift.heights),
        "mixture_weights": ("component", mixture.weights),
        "mixture_means": (("component", _X), mixture.means),
        "mixture_covariances": (("component", _X, _X2), mixture.covariances),
        "step_covariance": ((_X, _X2), kernel.covariance),
        "step": kernel.step,
        "sweeps": solution.sweeps,
        "steepest": solution.steepest,
    }
    for name, axes in _ESTIMATES.items():
        value, error = getattr(solution, name)
        variables |= {f"standard_{name}": (axes, value), f"standard_{name}_error": (axes, error)}
    attrs = {"activation": goal.activation, "settings": Settings(maxent.settings).json}
    return tree_of(variables, attrs)


def fields_of(tree: "xr.DataTree") -> Options:
    """Read the arguments of `NonlinearMaxEnt` from a stored tree."""
    data = {str(name): variable.values.copy() for name, variable in tree.data_vars.items()}
    activation = tree.attrs["activation"]
    source = (Responses if "probes" in data else Task).from_datatree(tree)
    orbits = Orbits(*(int(data[name]) for name in Orbits._fields))
    probes, targets = data["standard_probes"], data["standard_targets"]
    density = Density(
        Problem(probes, targets, activation, float(data["bound"]), orbits),
        DualVector(*(data[f"standard_{name}"] for name in ("alpha", "beta", "lambda"))),
        Lift(data["lift"]),
    )
    mixture = Mixture(*(data[f"mixture_{name}"] for name in ("weights", "means", "covariances")))
    solution = VerifiedDensity(
        density,
        Kernel(mixture, data["step_covariance"], float(data["step"])),
        sweeps=int(data["sweeps"]),
        draws=data["standard_draws"],
        steepest=float(data["steepest"]),
        **{n: Estimate(data[f"standard_{n}"], data[f"standard_{n}_error"]) for n in _ESTIMATES},
    )
    return {
        "goal": Goal(source, activation, data["incoming_scale"], data["outgoing_scale"]),
        "solution": solution,
        "settings": Settings.of(tree),
        **{name: data[name] for name in ("incoming_variance", "outgoing_variance")},
        **{name: float(data[name]) for name in _NUMBERS},
    }
