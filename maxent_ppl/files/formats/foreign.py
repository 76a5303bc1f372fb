"""Recognise formats that cannot be read, and say how to convert them."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from io import BufferedIOBase
from pathlib import Path

from maxent_ppl.support.errors import InputError

SPREADSHEET = "is a spreadsheet. Save the sheet as CSV."
_R = (
    "is an R data file. Open it in R, with load() or for an .rds with readRDS(), and write its "
    "arrays with R.matlab::writeMat('weights.mat', W = W) or write.csv(). Or open it in Python "
    "with the rdata package, and pass the arrays as a dictionary."
)
_SIGNATURES = {
    rb"RD[ABX][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23](\r?\n\d{6}){2}\r?\n": _R,
    rb"\xd0\xcf\x11\xe0": SPREADSHEET,
    rb"Octave-1-": "is in Octave's binary format. Save it with -v7 or -text.",
    rb"CDF\x05": "is in netCDF's CDF-5 format. Convert it with nccopy -k nc4.",
    rb"PAR1\x15|ARROW1\0": "is a Parquet or Arrow table. Open it with pandas, and pass that.",
    rb"version https://git-lfs": "is only a Git LFS pointer. Fetch the file with git lfs pull.",
}
_OPENERS: dict[bytes, Callable[[Path], BufferedIOBase] | None] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh9|BZh[1-8]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf": None,
}
_DATA = "*.data-00000-of-*"
_CHECKPOINT_PART = re.compile(r"\.(index|meta|data-\d{5}-of-\d{5})$")


def refuse_foreign(path: Path, head: bytes) -> None:
    """Raise an error if the file, which starts with `head`, is compressed or in such a format."""
    problem = None
    if packed := next((start for start in _OPENERS if re.match(start, head)), None):
        problem = "is compressed. Unpack it first."
        if opener := _OPENERS[packed]:  # unpacking would not help if the content is foreign too
            with suppress(OSError, EOFError, zlib.error, lzma.LZMAError), opener(path) as file:
                head = file.read(64)
        elif path.suffix.lower() in (".rda", ".rdata", ".rds"):
            problem = _R
    known = (text for start, text in _SIGNATURES.items() if re.match(start, head))
    if problem := next(known, problem):
        raise InputError(f"{path} {problem}")


def refuse_tensorflow(path: Path) -> None:
    """Raise if this is a TensorFlow checkpoint: its folder, its prefix, or one of its files."""
    prefix = None
    with suppress(OSError, ValueError):  # whatever is wrong with the path is reported elsewhere
        prefix = _checkpoint_prefix(path)
    if prefix:
        raise InputError(
            f"{path} is a TensorFlow checkpoint. Convert it where TensorFlow is installed:\n"
            f"  saved = tf.train.load_checkpoint({prefix!r})\n"
            "  names = saved.get_variable_to_shape_map()\n"
            "  numpy.savez('weights.npz', **{name: saved.get_tensor(name) for name in names})"
        )


def _checkpoint_prefix(path: Path) -> str | None:
    if path.is_dir():
        parts = (
            [] if any(path.glob("*.npy")) else [*path.glob(_DATA), *path.glob(f"variables/{_DATA}")]
        )
    elif path.exists() and not _CHECKPOINT_PART.search(path.name):
        return None
    else:
        stem = _CHECKPOINT_PART.sub("", path.name)
        parts = [part for part in path.parent.glob(_DATA) if part.stem == stem]
    return max((str(part.with_suffix("")) for part in parts), default=None)
