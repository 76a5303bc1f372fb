"""Files that this package wrote, among those of other programs and arrays in memory."""

from pathlib import Path
from typing import Any, NamedTuple

from maxent_ppl.support.errors import InputError

from ..formats.arrays import container_of, existing, is_in_memory, read_contents
from ..formats.flatten import Contents


class Source(NamedTuple):
    """What a reader was given: `label` is for messages, and `name` for a result's settings."""

    label: str
    name: str
    arrays: Contents
    saved: Any = None


def open_source(path: Any, kinds: tuple[type, ...], wanted: str, header_line: int | None) -> Source:
    """The result that `save` wrote there, as in `load_saved`, or else the arrays."""
    if is_in_memory(path):
        name = type(path).__name__
        return Source(f"this {name}", name, read_contents(path, header_line))
    file = existing(path)
    saved = load_saved(file, kinds, wanted)
    arrays = read_contents(file, header_line) if saved is None else Contents()
    return Source(str(file), file.absolute().name, arrays, saved)


def load_saved(path: Path, kinds: tuple[type, ...], wanted: str) -> Any:
    """The result in a file written by `save`, which must be of these kinds; else None."""
    if container_of(path) != "HDF5":
        return None
    from ..storage.netcdf import is_saved_result, load

    if not is_saved_result(path):
        return None
    result = load(path)
    if not isinstance(result, kinds):
        raise InputError(
            f"{path} holds a saved {type(result).__name__}, not {wanted}. Open it with load, or "
            "give another file."
        )
    return result
