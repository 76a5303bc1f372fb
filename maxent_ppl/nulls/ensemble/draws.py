"""The sequences of networks and of weights that an ensemble or a posterior gives."""

from collections.abc import Callable, Sequence
from typing import overload

from maxent_ppl.support.types import Ints, UserModel


class Draws(Sequence[UserModel]):
    """The networks or the weights of an ensemble, each built only when it is asked for."""

    def __init__(self, build: Callable[[int], UserModel], states: Ints) -> None:
        self._build, self._states = build, states

    def __len__(self) -> int:
        return len(self._states)

    @overload
    def __getitem__(self, index: int) -> UserModel: ...
    @overload
    def __getitem__(self, index: slice) -> "Draws": ...
    def __getitem__(self, index: int | slice) -> UserModel:
        if isinstance(index, slice):
            return Draws(self._build, self._states[index])
        return self._build(self._states[index])

    def __repr__(self) -> str:
        return f"<{len(self)} draws>"
