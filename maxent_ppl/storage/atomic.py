"""Writing files so that an interruption or a full disk leaves earlier ones whole."""

import os
import secrets
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

from ..errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be a string or a Path, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises for an unknown user)


def require_writable(path: PathLike) -> Path:
    """Check, without leaving anything behind, that a file can be written at `path`."""
    target = as_path(path)
    try:
        folder = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir():
            problem = f"{folder} is not a folder"
        elif target.exists() and not target.is_file():
            problem = "it exists and is not a regular file"
        elif target.exists() and not os.access(target, os.W_OK):
            problem = "it is read-only"
        else:
            with tempfile.TemporaryFile(dir=folder):
                return target
    except (OSError, ValueError, StopIteration) as error:
        problem = getattr(error, "strerror", None) or "it is not a valid file name"
    raise InputError(f"Cannot write {target}: {problem}. Choose another output path.")


def write_files(contents: Mapping[Path, bytes | memoryview]) -> None:
    """Write all the files in full, and only then put them in place of any earlier ones."""
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            target = require_writable(path).resolve()  # write through a link, not over it
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target] = target.with_name(f".{secrets.token_hex(8)}.partial")
            try:
                with staged[target].open("xb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"Cannot write {path}: {error.strerror}. Earlier files are unchanged. "
                    "Free some space or choose another output path.",
                ) from None
        for target, temporary in staged.items():
            temporary.replace(target)
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)
