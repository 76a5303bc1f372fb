import gzip
import json
import pickle
import struct
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from safetensors.numpy import save_file

import maxent_ppl as mp
from maxent_ppl.support import limits

WEIGHTS = {"w": np.array([0.5, -1.5, 2.0]), "wi": np.arange(6.0).reshape(2, 3) - 2}


def write_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def write_folder(path, arrays):
    path.mkdir()
    for name, array in arrays.items():
        np.save(path / f"{name}.npy", array)


def write_matlab_5(path, arrays):
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays, do_compression=True)


def write_matlab_73(path, arrays):
    """HDF5 behind MATLAB's header, with matrices in column order and structs as groups."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            data = file.create_dataset(name, data=np.atleast_2d(array).T, compression="gzip")
            data.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="gzip")


def write_safetensors(path, arrays):
    save_file(arrays, path)


def write_json(path, arrays):
    path.write_text(json.dumps({name: array.tolist() for name, array in arrays.items()}))


def write_pickle(path, arrays):
    path.write_bytes(pickle.dumps(arrays))


COMPRESSING = [write_npz, write_matlab_5, write_matlab_73, write_hdf5]
SINGLE_FILES = [*COMPRESSING, write_safetensors, write_json, write_pickle]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "weights.csv"  # a wrong suffix for every container here


def as_lists(arrays):
    return {name: array.tolist() for name, array in arrays.items()}


@pytest.mark.parametrize("write", [*SINGLE_FILES, write_folder])
def test_containers_are_told_by_content(path, write):
    write(path, WEIGHTS)
    assert as_lists(mp.read_arrays(path)) == as_lists(WEIGHTS)


@pytest.mark.parametrize("write", SINGLE_FILES)
def test_truncated_files_are_refused(path, write):
    write(path, WEIGHTS)
    whole = path.read_bytes()
    for length in (1, len(whole) // 4, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(mp.InputError, match=r"weights\.csv.*(truncated|saved in full)"):
            mp.read_arrays(path)


def test_a_truncated_array_in_a_folder_is_named(path):
    write_folder(path, WEIGHTS)
    (path / "wi.npy").write_bytes((path / "wi.npy").read_bytes()[:-8])
    with pytest.raises(mp.InputError, match=r"wi\.npy is truncated"):
        mp.read_arrays(path)


@pytest.mark.parametrize("write", COMPRESSING)
def test_the_size_limit_counts_unpacked_bytes(path, write, monkeypatch):
    write(path, {"zeros": np.zeros((500, 500))})
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10**6)
    monkeypatch.setattr(
        "maxent_ppl.files.formats.arrays.flatten", None
    )  # refused before it is read
    assert path.stat().st_size < 10**5
    with pytest.raises(mp.InputError, match="unpacks to"):
        mp.read_arrays(path)


def test_sparse_matrices_are_dense_within_the_limit(path):
    write_matlab_5(path, {"J": scipy.sparse.csc_array(WEIGHTS["wi"])})
    assert as_lists(mp.read_arrays(path)) == {"J": WEIGHTS["wi"].tolist()}
    write_matlab_5(path, {"J": scipy.sparse.csc_array((10**5, 10**5))})
    with pytest.raises(mp.InputError, match="unpacks to 74.5 GiB"):
        mp.read_arrays(path)


def test_matlab_structs_get_dotted_names(path):
    expected = {f"net.{name}": array.tolist() for name, array in WEIGHTS.items()}
    write_matlab_5(path, {"net": WEIGHTS, "phi": "tanh"})
    assert as_lists(mp.read_arrays(path)) == expected | {"phi": "tanh"}
    write_matlab_73(path, {f"net/{name}": array for name, array in WEIGHTS.items()})
    assert as_lists(mp.read_arrays(path)) == expected


def test_one_npy_is_named_after_its_file_and_records_after_their_fields(tmp_path):
    np.save(tmp_path / "W.npy", WEIGHTS["wi"])
    assert as_lists(mp.read_arrays(tmp_path / "W.npy")) == {"W": WEIGHTS["wi"].tolist()}
    np.save(tmp_path / "W.npy", np.array([(1, 2.5)], dtype=[("a", int), ("b", float)]))
    assert as_lists(mp.read_arrays(tmp_path / "W.npy")) == {"W.a": [1], "W.b": [2.5]}


def test_bfloat16_safetensors_need_no_torch(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    header = json.dumps({"w": {"dtype": "BF16", "shape": [2], "data_offsets": [0, 4]}}).encode()
    path.write_bytes(struct.pack("<Q", len(header)) + header + struct.pack("<2H", 0x3FC0, 0xC020))
    assert as_lists(mp.read_arrays(path)) == {"w": [1.5, -2.5]}


def test_what_is_left_out_is_named(tmp_path):
    np.savez(tmp_path / "a.npz", config=len, **WEIGHTS)
    with pytest.warns(mp.MaxEntWarning, match="Left out.*'config'"):
        assert mp.read_arrays(tmp_path / "a.npz").keys() == WEIGHTS.keys()
    np.save(tmp_path / "w.npy", WEIGHTS["w"])
    with pytest.warns(mp.MaxEntWarning, match=r"not 'a\.npz'"):
        assert list(mp.read_arrays(tmp_path)) == ["w"]


def test_mappings_and_data_frames_are_copied():
    weights = {"layer": {"w": WEIGHTS["w"].copy()}, "sizes": (2, 3), "absent": None}
    arrays = mp.read_arrays(weights)
    weights["layer"]["w"] += 1
    assert as_lists(arrays) == {"layer.w": WEIGHTS["w"].tolist(), "sizes": [2, 3]}
    assert as_lists(mp.read_arrays(pd.DataFrame(WEIGHTS["wi"]))) == {
        "table": WEIGHTS["wi"].tolist()
    }
    frame = pd.DataFrame(
        {"id": [7, 8], "w": [0.5, 2], "n": pd.array([1, None]), "kind": ["E", "I"]}
    )
    np.testing.assert_equal(
        as_lists(mp.read_arrays(frame.set_index("id"))),
        {"id": [7, 8], "w": [0.5, 2], "n": [1, np.nan], "kind": ["E", "I"]},
    )
    with pytest.raises(mp.InputError, match="both named 'w'"):
        mp.read_arrays(frame[["w", "w"]])
    with pytest.raises(mp.InputError, match="header_line does not apply"):
        mp.read_arrays(frame, header_line=1)


@pytest.mark.parametrize("matrix", [np.array, scipy.sparse.coo_array])
def test_matrix_market_is_not_a_table(tmp_path, matrix):
    scipy.io.mmwrite(tmp_path / "J.mtx", matrix(WEIGHTS["wi"]))
    assert as_lists(mp.read_arrays(tmp_path / "J.mtx")) == {"J": WEIGHTS["wi"].tolist()}


def test_matrices_under_their_own_headings_are_pointed_out(path):
    with path.open("w") as file:
        for name in "AB":
            np.savetxt(file, WEIGHTS["wi"], header=name)
    with pytest.warns(mp.MaxEntWarning, match=r"line 4 \('B'\) may begin another"):
        mp.read_arrays(path)


def test_json_in_a_legacy_encoding(path):
    path.write_text('{"é": [1, 2]}', "cp1252")
    with pytest.warns(mp.MaxEntWarning, match="not in Unicode"):
        assert as_lists(mp.read_arrays(path)) == {"é": [1, 2]}
    path.write_text('{"表": [1, 2]}', "shift_jis")
    with pytest.raises(mp.InputError, match="legacy encoding.*UTF-8"):
        mp.read_arrays(path)


def test_a_repeated_json_name_is_pointed_out(path):
    path.write_text('{"w": [1], "w": [2]}')
    with pytest.warns(mp.MaxEntWarning, match="several entries named 'w'"):
        assert as_lists(mp.read_arrays(path)) == {"w": [2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "git lfs pull"),
        (gzip.compress(b"w\n1\n"), "Unpack it"),
        (bytes(range(256)), "none of the formats"),
        (b'{"a.b": [1], "a": {"b": [2]}}', "both named 'a.b'"),
        (b"{}", "holds no arrays"),
    ],
    ids=["empty", "pointer", "gzip", "binary", "clash", "nothing"],
)
def test_unusable_files_name_the_cause(path, content, message):
    path.write_bytes(content)
    with pytest.raises(mp.InputError, match=message):
        mp.read_arrays(path)


@pytest.mark.parametrize("path", ["absent.npz", "x" * 5000, 3], ids=["absent", "long", "number"])
def test_bad_paths(path):
    with pytest.raises(mp.InputError, match="path"):
        mp.read_arrays(path)
