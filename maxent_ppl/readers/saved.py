"""Files that this package wrote, among those of other programs."""

from pathlib import Path
from typing import Any

from ..errors import InputError
from .arrays import container_of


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
