"""Writing files so that an interruption or a full disk leaves earlier ones whole."""

import os
import secrets
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.signals import stops_postponed

from .permissions import inherit_permissions

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be a string or a Path, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises for an unknown user)


def checked_folder(out: PathLike) -> Path:
    """A folder for results. It need not exist yet."""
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
    """Write all the files in full, and only then put them in place of any earlier ones.

    A signal to stop finds either all the earlier files or all the new ones, and nothing else.
    """
    while True:  # a second time only if a signal's handler lets the program go on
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
    """A replacement is private until it has the permissions of the file that it replaces."""
    mode = 0o600 if target.exists() else 0o666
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
