"""The matrices that a model applies: their parts and signs, and the stored weights behind them."""

from collections.abc import Mapping

import numpy as np

from maxent_ppl.networks.connectivity import Role
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.reading.reader import Reading
from maxent_ppl.tasks.trials import Trials

from .signs import Mask, SignSplit, dale_signs, default_split, sign_pattern


def reading_of(network: AnyNetwork, trials: Trials) -> Reading | None:
    """What a model's computation shows, or None for the package's own networks."""
    read = getattr(network, "reading", None)
    return None if read is None else read(trials)


class Applied:
    """The matrices that a reading found, evaluated at one network's weights.

    Attributes:
        matrices: By key, each with a row for each neuron of its layer.
        roles: The role of each of those matrices.
        senders: The sending neurons' signs, for each matrix that obeys Dale's law.
    """

    def __init__(self, reading: Reading | None, arrays: Mapping[str, np.ndarray]) -> None:
        self.reading, self._arrays = reading or Reading(), arrays
        self.matrices = self.reading.by_neuron(arrays)
        self.roles = {}
        for key in self.matrices:
            kind, layer, _ = self.reading.places[key]
            self.roles[key] = Role(kind, 0, (), layer, kind in ("input", "output", "left", "right"))
        self.senders = dale_signs(self.matrices, self.roles)

    def split(self, key: str, *, by_column: bool = True) -> SignSplit:
        """A matrix's groups of weights, and the signs that they keep."""
        matrix, role = self.matrices[key], self.roles[key]
        role = role._replace(by_column=role.by_column and by_column)
        return default_split(matrix, role, sign_pattern(matrix, role, self.senders))

    def label(self, key: str) -> str:
        """A matrix is called after the array that holds it, if there is just one."""
        kind, roles = self.roles[key].kind, self.reading.roles
        makers = [name for name, keys in self.reading.keys.items() if key in keys]
        makers = [name for name in makers if roles[name].kind == kind] or makers
        return makers[0] + self._suffix(makers[0], key) if len(makers) == 1 else key

    def _suffix(self, name: str, key: str) -> str:
        """A suffix for the array's name that tells this matrix from its others."""
        places = self.reading.places
        others = [places[other] for other in self.reading.keys[name] if other != key]
        kind, layer, gate = places[key]
        if not others or all(
            other.kind != kind == self.reading.roles[name].kind for other in others
        ):
            return ""
        alike = all((other.kind, other.layer) == (kind, layer) for other in others)
        return f", {gate} gate" if alike and gate else f", {key}"

    def masked(self, name: str) -> Mask:
        """The entries of a stored array that reach no matrix."""
        hidden = np.full(self._arrays[name].shape, name in self.reading.entries)
        for positions, _ in self.reading.entries.get(name, {}).values():
            hidden.flat[positions[positions >= 0]] = False
        return hidden

    def sets_signs(self, name: str) -> bool:
        """Whether the model gives the connections their signs, whatever those of the array."""
        entries = self.reading.entries.get(name, {}).values()
        return bool(entries) and not any(directions.any() for _, directions in entries)

    def stored_split(self, name: str, role: Role, *, signed: bool) -> SignSplit | None:
        """The matrices' parts and signs, carried back to an array; None if they add nothing."""
        entries = self.reading.entries.get(name, {})
        splits = {key: self.split(key, by_column=role.by_column) for key in entries}
        has_signs = any(split.signs is not None for split in splits.values())
        joined = len({self.roles[key].kind for key in entries}) > 1
        if not signed or not (has_signs or joined):
            return None
        shape = self._arrays[name].shape
        parts, signs, taken = [], np.zeros(shape, np.int8), np.zeros(shape, bool)
        for key, (positions, directions) in entries.items():
            reached = positions >= 0
            for words, part in splits[key].parts:
                stored = np.zeros(shape, bool)
                stored.flat[positions[part & reached]] = True
                parts.append((self._suffix(name, key) + words, stored & ~taken))
                taken |= stored
            if (pattern := splits[key].signs) is not None:
                signs.flat[positions[reached]] = (pattern * directions)[reached]
        return SignSplit(parts, signs)
