"""Read HDF5 files, and netCDF files, which are built on HDF5 or share its conventions."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from .budget import Budget
from .flatten import Nested, UnreadableEntry
from .pickles.ndarrays import NARROW_FLOATS, narrow_float

if TYPE_CHECKING:
    import h5py

_MEMBER_COST = 100  # opening a group's member takes as long as this many plain entries

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512  # bytes; a larger one is this times a power of two
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NEVER_WRITTEN = 15 * 2.0**119  # netCDF's default fill value for floats


def has_signature(file: IO[bytes]) -> bool:
    """Whether the HDF5 signature is at the start of the file, or after a user block."""
    end, offset = file.seek(0, io.SEEK_END), 0
    while offset < end:
        file.seek(offset)
        if file.read(len(_SIGNATURE)) == _SIGNATURE:
            return True
        offset = max(2 * offset, _SMALLEST_USER_BLOCK)
    return False


def read_hdf5(path: Path, content: IO[bytes] | None = None) -> dict[str, Nested]:
    import h5py

    with h5py.File(content or path, "r") as file:
        found = datasets(file, path)
        values = {data: _values(data) for data in set(found.values())}
        return {name: values[data] for name, data in found.items()}


def read_classic_netcdf(path: Path) -> dict[str, Nested]:
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(path.read_bytes())) as file:
        return {
            name: _unpacked(np.array(variable.data), vars(variable))
            for name, variable in sorted(file.variables.items())
        }


def datasets(file: "h5py.File", path: Path) -> dict[str, "h5py.Dataset | UnreadableEntry"]:
    """Return an open file's datasets under all their names, unread, after checking their size."""
    budget = Budget(path)
    found = dict(_members(file, "", [], set(), budget))
    budget.allocate(sum(getattr(data, "nbytes", 0) for data in set(found.values())))
    return found


def _members(
    group: "h5py.Group",
    prefix: str,
    parents: list["h5py.Group"],
    seen: set["h5py.Group"],
    budget: Budget,
) -> Iterator[tuple[str, "h5py.Dataset | UnreadableEntry"]]:
    """Follow every link. h5py's `visititems` would give each object only one of its names."""
    import h5py

    if group in seen:
        budget.repeat(_MEMBER_COST * len(group))
    seen.add(group)
    parents = [*parents, group]
    budget.require_short(prefix)
    for key in sorted(group, key=_text):
        name = prefix + _text(key)
        try:
            item = group[key]
        except (KeyError, RuntimeError):
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.HardLink):
                raise
            target = f"{link.path} in {getattr(link, 'filename', 'this file')}"
            yield name, UnreadableEntry(f"a link to {target}, which is missing")
            continue
        if isinstance(item, h5py.Dataset):
            yield name, item
        elif isinstance(item, h5py.Group) and item not in parents:
            with budget.nested():
                yield from _members(item, f"{name}/", parents, seen, budget)


def _values(data: "h5py.Dataset") -> Nested:
    import h5py

    if isinstance(data, UnreadableEntry):
        return data
    if data.shape is None or _text(data.attrs.get("NAME", "")).startswith(_BARE_DIMENSION):
        return None
    if data.is_virtual and (absent := _absent_source(data)):
        return UnreadableEntry(f"a view of {absent}, which is missing")  # HDF5 would give zeros
    try:
        values = np.asarray(data[()])
    except OSError:
        if (codec := _absent_filter(data)) is None:
            raise
        return UnreadableEntry(f"compressed with HDF5 filter {codec}; import hdf5plugin first")
    if h5py.check_string_dtype(data.dtype):
        return np.array([_text(item) for item in values.flat], str).reshape(values.shape)
    if h5py.check_vlen_dtype(data.dtype) and data.ndim == 1:
        return list(values)
    if values.dtype.kind == "V" and (kind := _text(data.attrs.get("dtype"))) in NARROW_FLOATS:
        return values.view(narrow_float(kind)).astype(np.float32)  # as Keras saves them
    return _unpacked(values, data.attrs)


def _absent_source(data: "h5py.Dataset") -> str | None:
    folder = Path(data.file.filename).parent
    for name in {source.file_name for source in data.virtual_sources()} - {"."}:
        places = (Path(name), folder / name, folder / Path(name).name)
        if "%" not in name and not any(place.is_file() for place in places):
            return name
    return None


def _absent_filter(data: "h5py.Dataset") -> int | None:
    import h5py

    settings = data.id.get_create_plist()
    codes = (settings.get_filter(index)[0] for index in range(settings.get_nfilters()))
    return next((code for code in codes if not h5py.h5z.filter_avail(code)), None)


def _unpacked(values: np.ndarray, attributes: Mapping[str, Nested]) -> np.ndarray:
    """Decode stored values by the CF metadata conventions, with NaN for missing ones."""
    if values.dtype.kind not in "iuf":
        return values
    missing = values == np.float64(_NEVER_WRITTEN)
    for name in ("_FillValue", "missing_value"):
        if (marks := np.asarray(attributes.get(name, []))).dtype.kind in "iuf":
            missing |= np.isin(
                values, marks.astype(values.dtype) if values.dtype.kind == "f" else marks
            )
    signs = {"true": ("i", "u"), "false": ("u", "i")}
    if swap := signs.get(_text(attributes.get("_Unsigned")).lower()):
        values = values.view(values.dtype.str.replace(*swap))
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = np.asarray(attributes.get("scale_factor", 1), float).item()
        values = (
            values.astype(float) * scale + np.asarray(attributes.get("add_offset", 0), float).item()
        )
    return np.where(missing, np.nan, values) if missing.any() else np.asarray(values)


def _text(value: Nested) -> str:
    """Decode bytes as UTF-8, which most are, even though h5py labels them as ASCII."""
    return value.decode("utf-8", "backslashreplace") if isinstance(value, bytes) else str(value)
