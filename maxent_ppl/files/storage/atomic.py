"""Write files atomically, so that an interruption or a full disk leaves earlier ones intact."""

import os
import secrets
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.signals import stops_postponed
from maxent_ppl.support.types import PathLike as PathLike

from .permissions import inherit_permissions

_PRIVATE_MODE, _DEFAULT_MODE = 0o600, 0o666


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be a string or a Path, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises for an unknown user)


def checked_folder(out: PathLike) -> Path:
    """Validate the path of a folder for results, which need not exist yet."""
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a folder, not {type(out).__name__}.")
    folder = as_path(out)
    if folder.suffix in (".nc", ".html", ".png", ".pdf") and not folder.is_dir():
        raise InputError(f"--out (or out=) takes a folder, not the file {folder}. Drop the suffix.")
    return folder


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
            with stops_postponed(), tempfile.TemporaryFile(dir=folder):
                return target
    except (OSError, ValueError, StopIteration) as error:
        problem = getattr(error, "strerror", None) or "it is not a valid file name"
    message = f"Cannot write {target}: {problem}. Choose another output path."
    raise InputError(message) from OSError(problem)  # the cause marks it as this machine's fault


def write_files(contents: Mapping[Path, bytes | memoryview]) -> None:
    """Write all the files in full, and only then replace any earlier ones with them.

    If a signal stops the program, it leaves either all the earlier files or all the new ones.
    """
    while True:  # it repeats only if a signal's handler lets the program continue
        staged: dict[Path, Path] = {}
        with stops_postponed() as stops:
            try:
                for path, content in contents.items():
                    target = require_writable(path).resolve()  # write through a link, not over it
                    target.parent.mkdir(parents=True, exist_ok=True)
                    name = f".{secrets.token_hex(8)}.partial"
                    _stage(content, staged.setdefault(target, target.with_name(name)), target)
                if not stops:
                    for target, temporary in staged.items():
                        temporary.replace(target)
                    return
            finally:
                for temporary in staged.values():
                    temporary.unlink(missing_ok=True)


def _stage(content: bytes | memoryview, temporary: Path, target: Path) -> None:
    """Write a temporary file, which stays private until it has its target's permissions."""
    mode = _PRIVATE_MODE if target.exists() else _DEFAULT_MODE
    try:
        temporary.unlink(missing_ok=True)  # two links may lead to one target
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as file:
            file.write(content)
            file.flush()
            with suppress(FileNotFoundError):
                inherit_permissions(file.fileno(), target)
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {target}: {error.strerror}. Earlier files are unchanged. "
            "Free some space or choose another output path.",
        ) from None
