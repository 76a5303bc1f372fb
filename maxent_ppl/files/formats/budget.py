"""Limit the time and memory that reading may take. A tiny file can describe endless data."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError

MAX_DEPTH = 100
MAX_NAME = 1000  # characters
MAX_INSTRUCTIONS = 20_000_000  # of a pickle: an array takes about 20, a number in a list 1
MAX_REPEATS = 200_000  # entries that are reached again, through a further reference
REMEDY = "Save only the arrays that are needed, as in numpy.savez(path, **weights)."
_MEMORY_CHECK_INTERVAL = 2**20  # instructions
_BYTES_PER_INSTRUCTION = 256


class Budget:
    """Counts the work and memory spent on a source, and raises an `InputError` past a limit."""

    def __init__(self, source: Path | str) -> None:
        self.source = source
        self._bytes = self._checked = self._depth = self._instructions = self._repeats = 0

    def allocate(self, size: int) -> None:
        self._bytes += size
        # Asking the system for its free memory is slow, so wait for the total to grow.
        if self._bytes > min(self._checked + self._checked // 8, limits.MAX_FILE_BYTES):
            limits.require_file_size(self._bytes, Path(self.source))
            self._checked = self._bytes

    def instruction(self) -> None:
        self._instructions += 1
        if self._instructions > MAX_INSTRUCTIONS:
            raise self.exceeded(f"takes more than {MAX_INSTRUCTIONS:,} steps to unpickle")
        if not self._instructions % _MEMORY_CHECK_INTERVAL:
            limits.require_memory(
                _MEMORY_CHECK_INTERVAL * _BYTES_PER_INSTRUCTION, f"Reading {self.source}", REMEDY
            )

    def repeat(self, entries: int) -> None:
        self._repeats += entries
        if self._repeats > MAX_REPEATS:
            raise self.exceeded(f"refers to the same entries more than {MAX_REPEATS:,} times")

    def require_short(self, name: str) -> None:
        if len(name) > MAX_NAME:
            raise self.exceeded(f"has a name of more than {MAX_NAME:,} characters")

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self._depth >= MAX_DEPTH:
            raise self.exceeded(f"is nested more than {MAX_DEPTH} levels deep")
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def exceeded(self, problem: str) -> InputError:
        return InputError(f"{self.source} {problem}. {REMEDY}")
