import io
import zipfile

import h5py
import ml_dtypes
import numpy as np
import pytest
import xarray as xr

import maxent_ppl as mp

W = np.array([[0.1, -0.2, 0.3], [1.5, 0.0, -2.5]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.h5"


def as_lists(arrays):
    return {name: array.tolist() for name, array in arrays.items()}


def test_every_link_gives_a_name(path):
    with h5py.File(path.with_name("other.h5"), "w") as file:
        file["w"] = W
    with h5py.File(path, "w") as file:
        file["run/w"] = W
        file["hard"], file["soft"] = file["run/w"], h5py.SoftLink("/run/w")
        file["best"], file["run/up"] = h5py.SoftLink("/run"), file["/"]
        file["far"] = h5py.ExternalLink("other.h5", "/w")
    names = ["best/w", "far", "hard", "run/w", "soft"]
    assert as_lists(mp.read_arrays(path)) == dict.fromkeys(names, W.tolist())


def test_a_target_with_two_names_is_one_array(path):
    with h5py.File(path, "w") as file:
        file["a"], file["b"] = W, h5py.SoftLink("/a")
    assert mp.read_target(path) == mp.Task(W)


def test_what_points_nowhere_is_named(path):
    layout = h5py.VirtualLayout((3,), float)
    layout[:] = h5py.VirtualSource("lost.h5", "w", (3,))
    with h5py.File(path, "w") as file:
        file["w"], file["a"], file["b"] = W, h5py.SoftLink("/x"), h5py.ExternalLink("lost.h5", "/w")
        file["c"] = h5py.SoftLink("/c")
        file.create_virtual_dataset("d", layout)
        packed = file.create_dataset("e", (1,), float, compression=40000, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0,), b"12345678")
    missing = r"'a' \(a link to /x.*'b'.*lost.h5.*'c'.*'d' \(a view of lost.h5.*'e'.*filter 40000"
    with pytest.warns(mp.MaxEntWarning, match=missing):
        assert list(mp.read_arrays(path)) == ["w"]


def test_links_cannot_multiply_without_end(path, monkeypatch):
    monkeypatch.setattr("maxent_ppl.files.formats.budget.MAX_REPEATS", 10**4)
    with h5py.File(path, "w") as file:
        file["0/w"] = W
        for level in range(1, 40):
            file[f"{level}/a"] = file[f"{level}/b"] = file[str(level - 1)]
    with pytest.raises(mp.InputError, match="same entries more than"):
        mp.read_arrays(path)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999},
        {"dtype": "int8", "scale_factor": 0.1, "add_offset": 5.0, "missing_value": 127},
        {"dtype": "int8", "scale_factor": 0.02, "add_offset": -2.5, "_Unsigned": "true"},
        {"dtype": "float32", "_FillValue": -9999.9},
    ],
)
def test_packed_netcdf(path, engine, encoding):
    encoding = encoding if "missing_value" in encoding else {"_FillValue": -1} | encoding
    values = np.where(W == 0, np.nan, W)
    data = xr.Dataset({"w": (("row", "column"), values)})
    data["w"].encoding = encoding
    data.to_netcdf(path, engine=engine)
    arrays = mp.read_arrays(path)
    assert list(arrays) == ["w"]  # and no zeros for the dimensions
    np.testing.assert_allclose(arrays["w"], values, rtol=1e-7)


@pytest.mark.parametrize("size", [512, 4096])
@pytest.mark.parametrize("note", [b"", b"u,v\n1,2\n" * 64], ids=["blank", "text"])
def test_user_block(path, size, note):
    with h5py.File(path, "w", userblock_size=size) as file:
        file["w"] = W
    with path.open("r+b") as file:
        file.write(note)
    assert mp.read_target(path) == mp.Task(W)


def test_text_and_empty_datasets(path):
    with h5py.File(path, "w") as file:
        file["bytes"], file["fixed"] = "σ²".encode(), np.array(["é".encode(), b"\xff"])
        file["text"], file["nothing"], file["no text"] = "φ", h5py.Empty("f"), h5py.Empty("S1")
        file["none"], file["type"], file[b"\xe9"] = np.empty((0, 2)), np.dtype("f4"), 1
    expected = {"bytes": "σ²", "fixed": ["é", r"\xff"], "text": "φ", "none": [], r"\xe9": 1}
    assert as_lists(mp.read_arrays(path)) == expected


def test_keras_archive(path):
    with h5py.File(weights := io.BytesIO(), "w") as file:
        file["layers/dense/vars/0"] = W
        file["layers/dense/vars/1"] = np.array([1.5, -2], ml_dtypes.bfloat16).view("V2")
        file["layers/dense/vars/1"].attrs["dtype"] = "bfloat16"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("config.json", "{}")
        archive.writestr("model.weights.h5", weights.getvalue())
    expected = {"layers/dense/vars/0": W.tolist(), "layers/dense/vars/1": [1.5, -2]}
    assert as_lists(mp.read_arrays(path)) == expected


@pytest.mark.parametrize("read", ["read_arrays", "read_target", "read_network"])
def test_a_locked_file_is_not_called_damaged(path, read):
    fcntl = pytest.importorskip("fcntl")
    with h5py.File(path, "w") as file:
        file["w"] = W
    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # as HDF5 does while it writes
        with pytest.raises(mp.InputError, match="is locked by a program"):
            getattr(mp, read)(path)
