"""The built-in statistics that are smooth functions of the weights and of the activity.

docs/statistics.md defines them. None depends on the order of the neurons, or on flipping one's
sign. Those that are skewed among random networks are given as logarithms. Each takes `xp`, which is
NumPy when it is measured and jax.numpy when it is held.
"""

from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from maxent_ppl.networks.connectivity import CANDIDATE, Role
from maxent_ppl.networks.reading.reader import Reading
from maxent_ppl.support import seeds
from maxent_ppl.support.types import AnyArray, Bools, Ints

from .applied import Applied
from .channels import BIASES, CUES, Channels
from .groups import FIXED, Groups

Number: TypeAlias = Float[AnyArray, ""]
Matrix: TypeAlias = Float[AnyArray, "neurons columns"]
Vector: TypeAlias = Float[AnyArray, " entries"]
Arrays = Mapping[str, AnyArray]
Named = Iterator[tuple[str, Number]]
ACTIVITY = "activity: "  # begins the names of its statistics
RATE = f"{ACTIVITY}mean squared rate"
FEWEST_WEIGHTS = 8  # or neurons; the distribution of fewer says nothing


class Block(NamedTuple):
    """A matrix or a gate's part of one, with the neurons along the first axis.

    Attributes:
        standard: Each weight divided by the root mean square of its group, or 0 if it is not free.
        free: A Boolean mask of the weights that differ between draws.
        is_main: Whether it is the matrix of its kind that is compared with the layer's others. In
            a gated cell, the candidate's matrices are.
    """

    values: Float[AnyArray, "neurons ..."]
    standard: Float[AnyArray, "neurons ..."]
    free: Bools
    role: Role
    is_main: bool


def roles_of(
    arrays: Arrays, known: Mapping[str, Role], *, inputs: int, outputs: int, recurrent: bool
) -> dict[str, Role]:
    """The known roles, and for the other matrices those that their shapes suggest.

    A wrong guess only picks less telling statistics. The test stays valid.
    """
    roles = dict(known)
    for name, array in arrays.items():
        if name in roles or array.ndim != 2:
            continue
        if recurrent and array.shape[0] == array.shape[1]:
            roles[name] = Role("recurrent")
        elif inputs != outputs and (inputs in array.shape) != (outputs in array.shape):
            kind, size = ("input", inputs) if inputs in array.shape else ("output", outputs)
            roles[name] = Role(kind, 1 - array.shape.index(size))
    return roles


class WeightStatistics:
    """The statistics that suit an architecture, as a function of its weights.

    They are of the matrices that a `reading` found in the model's computation, and of the stored
    arrays that are part of no such matrix.
    """

    def __init__(
        self,
        groups: Groups,
        roles: Mapping[str, Role],
        reading: Reading | None = None,
        *,
        channels: Channels | None = None,
    ) -> None:
        self._channels = channels or Channels()
        self._applied = applied = Applied(reading, groups.weights)
        self._names = {key: applied.label(key) for key in applied.matrices}
        self._unused, self._roles = groups.unused, roles
        # Time constants are bounded by the network's own extremes, so they are no fair test.
        self._stored_groups = {
            name: np.where(self._unused.get(name, False), FIXED, labels)
            for name, labels in groups.labels.items()
            if name not in applied.reading.keys and self._role(name).kind != "elementwise"
        }
        self._applied_groups = _applied_groups(applied, groups)
        self._present: set[str] = set()
        blocks = self._blocks(groups.weights, np)
        self._present = {name for name, block in blocks.items() if block.values.any()}

    def __call__(self, arrays: Arrays) -> dict[str, float]:
        with np.errstate(all="ignore"):
            return {name: float(value) for name, value in self.of(arrays, np).items()}

    def of(self, arrays: Arrays, xp: ModuleType) -> dict[str, Number]:
        """The statistics by name, computed with `xp`, which is NumPy or jax.numpy."""
        return self._of_blocks(self._blocks(arrays, xp), xp)

    def _of_blocks(self, blocks: Mapping[str, Block], xp: ModuleType) -> dict[str, Number]:
        found: dict[str, Number] = {}
        for name, block in blocks.items():
            if block.free.sum() >= FEWEST_WEIGHTS:
                found |= {f"{name}: {label}": value for label, value in of_block(block, xp)}
        layers = sorted({block.role.layer for block in blocks.values()})
        present = {name: blocks[name] for name in self._present}
        for layer in layers:
            prefix = f"layer {layer + 1}: " if any(layers) else ""
            found |= {prefix + label: value for label, value in _of_layer(present, layer, xp)}
        return found

    @property
    def separates_cues(self) -> bool:
        return any(name.endswith(CUES) for name in self._present)

    def _role(self, name: str) -> Role:
        return self._roles.get(name, Role("other"))

    def _blocks(self, arrays: Arrays, xp: ModuleType) -> dict[str, Block]:
        reading, blocks = self._applied.reading, {}
        matrices = (
            reading.by_neuron({name: np.asarray(array) for name, array in arrays.items()})
            if xp is np
            else reading.turned(reading.traced(arrays, reading.thin_keys))
        )
        for key in sorted(matrices, key=self._names.__getitem__):
            labels = self._applied_groups[key]
            standard = _standardised(matrices[key], labels, xp)
            is_main = " from " not in key and not key.endswith(" gate")
            role = self._applied.roles[key]
            blocks[self._names[key]] = Block(
                matrices[key], standard, labels != FIXED, role, is_main
            )
        for name, labels in self._stored_groups.items():
            role = self._role(name)
            values = xp.where(self._unused.get(name, False), 0.0, arrays[name])
            values = values.astype(float) if xp is np else values
            parts = [values, _standardised(values, labels, xp), labels != FIXED]
            if labels.ndim and role.neuron_axis:
                order = role.neuron_axis, *np.delete(np.arange(labels.ndim), role.neuron_axis)
                parts = [part.transpose(order) for part in parts]
            whole = Block(parts[0], parts[1], np.asarray(parts[2]), role, is_main=True)
            if not role.gates:
                blocks[name] = whole
            for number, gate in enumerate(role.gates):
                size = len(whole.free) // len(role.gates)
                rows = slice(number * size, (number + 1) * size)
                is_main = gate == CANDIDATE or CANDIDATE not in role.gates
                blocks[f"{name}, {gate} gate"] = Block(
                    whole.values[rows], whole.standard[rows], whole.free[rows], role, is_main
                )
        return {
            name + words: part
            for name, block in blocks.items()
            for words, part in _by_channel(block, self._channels).items()
        }


def _by_channel(block: Block, channels: Channels) -> dict[str, Block]:
    """Input weights as those of the stimuli, of the cues and of the biases; others as they are."""
    if (block.role.kind, block.role.layer, block.free.ndim) != ("input", 0, 2):
        return {"": block}
    parts = {
        words: Block(
            values=block.values[:, columns],
            standard=block.standard[:, columns],
            free=block.free[:, columns],
            role=Role("bias") if words == BIASES else block.role,
            is_main=block.is_main and not words,
        )
        for words, columns in channels.parts(block.free.shape[1]).items()
    }
    return parts or {"": block}


def _applied_groups(applied: Applied, groups: Groups) -> dict[str, Ints]:
    """The number of each connection's part in its matrix, or `FIXED` if no draw can change it."""
    labels = groups.free(groups.labels)
    sizes = groups.scales[labels] * seeds.generator(0, "free").uniform(0.5, 1, len(labels))
    others = [applied.reading.by_neuron(groups.filled(sign * sizes)) for sign in (1, -1)]
    found = {}
    for key, matrix in applied.matrices.items():
        free = np.any([np.abs(other[key] - matrix) > 0 for other in others], 0)
        found[key] = np.full(matrix.shape, FIXED)
        for number, (_, part) in enumerate(applied.split(key).parts):
            found[key][part & free] = number
    return found


def _standardised(values: AnyArray, labels: Ints, xp: ModuleType) -> AnyArray:
    """Divide each group by its root mean square in these values, and not by the original's."""
    groups = labels.ravel() - FIXED
    counts, squares = np.bincount(groups), values.ravel() ** 2
    sums = (
        np.bincount(groups, squares) if xp is np else jnp.zeros(len(counts)).at[groups].add(squares)
    )
    scales = xp.sqrt(xp.where(sums > 0, sums, 1) / np.maximum(counts, 1))
    return xp.where(labels == FIXED, 0, values / scales[labels - FIXED])


def of_block(block: Block, xp: ModuleType) -> Named:
    """The statistics of one array by itself."""
    values, free = block.values, block.free
    squares = block.standard**2
    yield "tails", xp.log(free.sum() * xp.sum(squares**2) / xp.sum(squares) ** 2 / 3)
    if values.ndim < 2 or min(len(values), values[0].size) < 2:
        return
    matrix = block.standard.reshape(len(values), -1)
    small = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    powers = xp.maximum(_eigenvalues(xp.linalg.eigvalsh, small @ small.T)[::-1], 0)
    yield "top singular value", xp.sqrt(powers[0] / powers.mean())
    if len(powers) > 2:
        yield "effective rank", powers.sum() ** 2 / xp.sum(powers**2)
    if len(matrix) >= FEWEST_WEIGHTS:
        yield "spread of neurons' strengths", _spread(xp.sum(matrix**2, 1), xp)
    if block.role.kind == "recurrent" and values.shape == (len(values),) * 2:
        yield from _of_recurrent(values, matrix, free, xp)


def _eigenvalues(function: Callable[[Matrix], Vector], matrix: Matrix) -> Vector:
    """NaN where NumPy would raise, since a model's transform of its weights can overflow."""
    if isinstance(matrix, np.ndarray) and not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan)
    return function(matrix)


def _spread(values: Vector, xp: ModuleType) -> Number:
    """The logarithm of the mean square over the squared mean. It is 0 if all are equal."""
    return xp.log(xp.mean(values**2) / xp.mean(values) ** 2)


def _correlation(first: Vector, second: Vector) -> Number:
    first, second = first - first.mean(), second - second.mean()
    return first @ second / ((first @ first) * (second @ second)) ** 0.5


def _of_recurrent(J: Matrix, standard: Matrix, free: Bools, xp: ModuleType) -> Named:
    eigenvalues = _eigenvalues(xp.linalg.eigvals, J) / xp.sqrt(xp.sum(J**2) / len(J))
    yield "spectral radius", xp.abs(eigenvalues).max()
    yield "largest real eigenvalue", eigenvalues.real.max()
    yield "normality", xp.mean(xp.abs(eigenvalues) ** 2)
    if np.diag(free).any():
        yield "self-connections", xp.trace(standard) / np.trace(free)
    if (pairs := np.triu(free & free.T, 1)).sum() >= FEWEST_WEIGHTS:
        yield "reciprocity", xp.sum(standard * standard.T * pairs) / pairs.sum()
    yield "strength in with strength out", _correlation(xp.sum(J**2, 0), xp.sum(J**2, 1))


def _of_layer(blocks: Mapping[str, Block], layer: int, xp: ModuleType) -> Named:
    """How the matrices that meet at one layer's neurons line up."""

    def last(*kinds: str, layer: int = layer) -> Matrix | None:
        """The last such matrix by name, which picks a `Network`'s inputs over its cues."""
        found = [
            values.reshape(len(values), -1)
            for _, (values, _, _, role, is_main) in sorted(blocks.items())
            if role.kind in kinds and role.layer == layer and values.ndim and is_main
        ]
        return found[-1] if found else None

    into, out, J = last("input", "hidden"), last("output"), last("recurrent")
    if out is None and (onward := last("hidden", "input", layer=layer + 1)) is not None:
        out = onward.T
    m, n = last("left"), last("right")
    pairs = {"inputs with outputs": (into, out), "m with n": (m, n)}
    pairs |= {"inputs with n": (into, n), "m with outputs": (m, out)}
    for label, (first, second) in pairs.items():
        if first is not None and second is not None and len(first) == len(second) >= FEWEST_WEIGHTS:
            sizes = xp.sum(first**2, 1), xp.sum(second**2, 1)
            overlap = xp.sum((first.T @ second) ** 2) / sizes[0].sum() / sizes[1].sum()
            yield f"alignment of {label}", xp.sqrt(overlap)
            yield f"strengths of {label}", _correlation(*sizes)
    if m is not None and n is not None and m.shape == n.shape:
        eigenvalues = _eigenvalues(xp.linalg.eigvals, n.T @ m / len(m))
        yield "m nᵀ: spectral radius", xp.abs(eigenvalues).max()
    if J is not None:
        for label, vectors, matrix in (("inputs", into, J), ("outputs", out, J.T)):
            if vectors is not None and len(vectors) == matrix.shape[1]:
                gain = len(J) * xp.sum((matrix @ vectors) ** 2) / xp.sum(J**2) / xp.sum(vectors**2)
                yield f"recurrent gain along the {label}", xp.sqrt(gain)


def activity_statistics(
    rates: Float[AnyArray, "samples neurons"],
    inputs: Float[np.ndarray, "samples inputs"],
    xp: ModuleType = np,
) -> dict[str, Number]:
    """The statistics of the rates. `inputs` are those that had been shown by each sample."""
    rates = rates - rates.mean(0)
    variances = xp.sum(rates**2, 0)
    small = rates if len(rates) <= rates.shape[1] else rates.T
    found = {
        "dimension": variances.sum() ** 2 / xp.sum((small @ small.T) ** 2),
        "spread of neurons' variances": _spread(variances, xp),
    }
    inputs = inputs - inputs.mean(0)
    if (varying := inputs.any(0)).sum() > 1:
        inputs = inputs[:, varying] / np.linalg.norm(inputs[:, varying], axis=0)
        tuning = (rates.T @ inputs) ** 2
        found["selectivity"] = tuning.max(1).sum() / tuning.sum()
    return {ACTIVITY + name: value for name, value in found.items()}
