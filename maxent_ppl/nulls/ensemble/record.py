"""What a file keeps of the user's code, so that it can be recognised when it is given back."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from maxent_ppl.files.storage.kinds import kind_of
from maxent_ppl.networks.behaviour import (
    Behaviour,
    WeightFunctions,
    function_behaviour,
    output_behaviour,
)
from maxent_ppl.networks.interface import AnyNetwork
from maxent_ppl.networks.live.fixed_arrays import fixed_arrays
from maxent_ppl.support.errors import InputError
from maxent_ppl.tasks.trials import Trials

_OUTPUTS, _FIXED, _MATCH = "outputs", "fixed/", "match/"


@dataclass(frozen=True, eq=False)
class CodeRecord:
    """Numbers that the user's code computed, and arrays that it held beside the weights.

    It is empty for a network that a file holds whole, and in files of version 0.2.

    Attributes:
        outputs: What the network computes, at its own weights and at others.
        fixed: A live model's frozen weights and buffers, by name.
        match: What each matched statistic computes, by name.
    """

    outputs: Behaviour | None = None
    fixed: Mapping[str, np.ndarray] = field(default_factory=dict)
    match: Mapping[str, Behaviour] = field(default_factory=dict)

    def completed(self, network: AnyNetwork | None, trials: Trials, match: WeightFunctions) -> Self:
        """A copy that also records this network and these functions, where this one does not."""
        if network is None:
            return self
        outputs, fixed = self.outputs, self.fixed
        if outputs is None and not kind_of(network):
            with suppress(InputError):  # a model that no longer runs must not cost the ensemble
                outputs = output_behaviour(network, trials)
                fixed = fixed_arrays(network)
        new = {
            name: function_behaviour({name: function}, network.weights)
            for name, function in match.items()
            if name not in self.match
        }
        return type(self)(outputs, fixed, {**self.match, **new})

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {} if self.outputs is None else {_OUTPUTS: np.array(self.outputs)}
        arrays |= {_FIXED + name: array for name, array in self.fixed.items()}
        return arrays | {_MATCH + name: np.array(one) for name, one in self.match.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        def under(prefix: str) -> dict[str, np.ndarray]:
            return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}

        return cls(
            outputs=Behaviour(*arrays[_OUTPUTS]) if _OUTPUTS in arrays else None,
            fixed=under(_FIXED),
            match={name: Behaviour(*array) for name, array in under(_MATCH).items()},
        )


NO_RECORD = CodeRecord()
