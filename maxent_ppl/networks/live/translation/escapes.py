"""Locate the code that takes a value out of a tensor into Python, which a trace cannot follow."""

import dis
import inspect
from pathlib import PurePath
from types import CodeType
from typing import NamedTuple, Self

from .graph import Untranslatable

# The frames of these modules lie between the model's code and the recorder.
_MACHINERY = (f"{__package__}.", "torch._tensor", "torch._ops", "torch.overrides", "torch.utils._")


class Escape(NamedTuple):
    """An instruction of the model's code, such as the test of an ``if``."""

    code: CodeType
    instruction: int
    line: int

    @classmethod
    def here(cls) -> Self:
        """Return the instruction of the model's code that is running now."""
        frame = inspect.currentframe()
        assert frame is not None
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(_MACHINERY):
            frame = frame.f_back
        return cls(frame.f_code, frame.f_lasti, frame.f_lineno)

    def raised(self, error: BaseException) -> bool:
        """Whether the error came from a ``raise`` or an ``assert`` in the same function."""
        last = error.__traceback__
        while last is not None and last.tb_next is not None:
            last = last.tb_next
        if last is None or last.tb_frame.f_code is not self.code:
            return False
        return dis.opname[self.code.co_code[last.tb_lasti]] == "RAISE_VARARGS"

    def refusal(self) -> Untranslatable:
        return Untranslatable(
            f"line {self.line} of {PurePath(self.code.co_filename).name} takes a value out of "
            "PyTorch that depends on the weights, the inputs or noise, as `item`, `numpy` and an "
            "`if` on a tensor do (`torch.where` can often replace the `if`)"
        )
