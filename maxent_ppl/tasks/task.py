"""A context-dependent linear task."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from maxent_ppl.support import checks, limits
from maxent_ppl.support.checks import Floats
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Result, Summary, assign, tree_of
from maxent_ppl.support.types import Unchecked

if TYPE_CHECKING:
    import xarray as xr

_SHOWN_CONTEXTS = 8  # a notebook shows this corner of a symmetric target, which may be huge
_MAX_ENTRIES_IN_REPR = 16


class Symmetry(NamedTuple):
    """The two values of a square target that is unchanged when the contexts are permuted."""

    diagonal: float
    off_diagonal: float

    def eigenvalues(self, contexts: int) -> tuple[float, float]:
        """Return the target's two distinct eigenvalues, the paper's s and t.

        The first acts on differences between contexts, and the second on their mean.
        """
        return (
            self.diagonal - self.off_diagonal,
            self.diagonal + (contexts - 1) * self.off_diagonal,
        )


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Task(Result):
    """A context-dependent linear task: in context c, map stimuli u to ``Σ_a target[c, a] u[a]``.

    Args:
        target: The required coupling from input a to the output in context c, (contexts, inputs).
            In a network, this is the mean over neurons of w D_c I_a: the product of a neuron's
            output weight, its gain in that context and its input weight.

    Attributes:
        symmetry: The target's diagonal and off-diagonal values, if it has only those two, and
            otherwise None. A symmetric task can be solved for any number of contexts.

    >>> Task([[1.0, 0.5], [0.5, 1.0]]).symmetry
    Symmetry(diagonal=1.0, off_diagonal=0.5)
    """

    contexts: int
    inputs: int
    symmetry: Symmetry | None
    _matrix: Float[np.ndarray, "contexts inputs"] | None

    def __init__(self, target: ArrayLike) -> None:
        matrix = checks.array(target, "target", contexts=None, inputs=None)
        if matrix.any():
            checks.positive(np.abs(matrix).max(), "The size of the target's largest entry")
        symmetry = _find_symmetry(matrix)
        assign(
            self,
            contexts=checks.count(len(matrix), "contexts", maximum=limits.MAX_CONTEXTS),
            inputs=matrix.shape[1],
            symmetry=symmetry,
            _matrix=None if symmetry else matrix,
        )

    @classmethod
    def symmetric(cls, contexts: int, diagonal: float, off_diagonal: float = 0.0) -> Self:
        """Make a task whose square target has two values, without building the matrix."""
        contexts = checks.count(contexts, "contexts", maximum=limits.MAX_CONTEXTS)
        task = cls([[diagonal, off_diagonal], [off_diagonal, diagonal]])
        assign(task, contexts=contexts, inputs=contexts)
        return task if contexts > 1 else cls([[diagonal]])

    @property
    def target(self) -> Float[np.ndarray, "contexts inputs"]:
        """The target matrix, (contexts, inputs)."""
        if self.symmetry:
            return two_valued_matrix(self.contexts, *self.symmetry)
        assert self._matrix is not None
        return self._matrix

    def to_datatree(self) -> "xr.DataTree":
        if self.symmetry:
            return tree_of({"contexts": self.contexts, **self.symmetry._asdict()})
        return tree_of({"target": (("context", "input"), self.target)})

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> Self:
        if "target" in tree.data_vars:
            return cls(tree.dataset["target"].values)
        return cls.symmetric(*(tree[name].item() for name in ("contexts", *Symmetry._fields)))

    def _identity(self) -> tuple[Hashable, ...]:
        return self.contexts, self.inputs, self.symmetry or tuple(self.target.flat)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _summary(self) -> Summary:
        import pandas as pd

        size = min(self.contexts, _SHOWN_CONTEXTS)
        corner = two_valued_matrix(size, *self.symmetry) if self.symmetry else self.target
        table = pd.DataFrame(corner).rename(columns="input {}".format).rename_axis("context")
        caption = "The target." if len(corner) == self.contexts else "A corner of the target."
        sentence = "In each context, answer with the inputs weighted by its row of the target."
        facts = {"contexts": self.contexts, "inputs": self.inputs}
        return Summary(repr(self), [sentence], facts, table, caption)

    def __repr__(self) -> str:
        if self.symmetry == (1, 0):
            return f"input_selection(contexts={self.contexts})"
        if self.symmetry:
            return "Task.symmetric({}, {:g}, {:g})".format(self.contexts, *self.symmetry)
        if self.contexts * self.inputs <= _MAX_ENTRIES_IN_REPR:
            rows = (", ".join(f"{entry:.4g}" for entry in row) for row in self.target)
            return f"Task([[{'], ['.join(rows)}]])"
        return f"Task(<{self.contexts} contexts × {self.inputs} inputs>)"


def input_selection(contexts: int) -> Task:
    """Make the paper's task: in context c, report stimulus c and ignore the others.

    >>> input_selection(2).target
    array([[1., 0.],
           [0., 1.]])
    """
    return Task.symmetric(contexts, 1.0)


def require_task(task: Unchecked) -> Task:
    return checks.instance(task, "task", Task, "input_selection(contexts) or Task(target)")


def require_matching(task: Task, contexts: int, inputs: int, what: str) -> None:
    """Refuse a network whose numbers of contexts and inputs differ from the task's."""
    if (contexts, inputs) != (task.contexts, task.inputs):
        raise InputError(
            f"{what} has {contexts} contexts and {inputs} inputs, but the task has "
            f"{task.contexts} and {task.inputs}. Give a target of shape ({contexts}, {inputs})."
        )


def two_valued_matrix(size: int, diagonal: float, off_diagonal: float) -> Floats:
    limits.require_memory(8 * size**2, f"A {size:,} × {size:,} matrix", "Use its two values.")
    matrix = np.full((size, size), off_diagonal)
    np.fill_diagonal(matrix, diagonal)
    return checks.read_only(matrix)


def _find_symmetry(matrix: Floats) -> Symmetry | None:
    size = len(matrix)
    if matrix.shape != (size, size):
        return None
    guess = Symmetry(float(matrix[0, 0]), float(matrix[0, 1]) if size > 1 else 0.0)
    rounding = 4 * np.finfo(float).eps * np.abs(matrix).max()
    return guess if np.abs(matrix - two_valued_matrix(size, *guess)).max() <= rounding else None
