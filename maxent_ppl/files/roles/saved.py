"""Open a reader's source: a result saved by this package, another program's file, or a model."""

from pathlib import Path
from typing import NamedTuple

from maxent_ppl.support.errors import InputError

from ..formats.arrays import ArraySource, container_of, existing, is_in_memory, read_contents
from ..formats.flatten import Contents
from ..storage.kinds import Loaded


class OpenedSource(NamedTuple):
    """What a reader was given. `label` appears in messages, and `name` in a result's settings."""

    label: str
    name: str
    arrays: Contents
    saved: Loaded = None


def open_source(
    path: ArraySource, kinds: tuple[type, ...], wanted: str, header_line: int | None
) -> OpenedSource:
    """Load the result that `save` wrote there, as `load_saved` does, or else read the arrays."""
    if is_in_memory(path):
        name = type(path).__name__
        return OpenedSource(f"this {name}", name, read_contents(path, header_line))
    file = existing(path)
    saved = load_saved(file, kinds, wanted)
    arrays = read_contents(file, header_line) if saved is None else Contents()
    return OpenedSource(str(file), file.absolute().name, arrays, saved)


def load_saved(path: Path, kinds: tuple[type, ...], wanted: str) -> Loaded:
    """Load a file written by `save`, which must hold one of these kinds; None for other files."""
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
