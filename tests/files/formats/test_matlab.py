import io
import zlib

import h5py
import numpy as np
import published
import pytest
import scipy.io
import scipy.sparse

import maxent_ppl as mp


def variable(name, kind, body):
    return f"# name: {name}\n# type: {kind}\n{body}\n\n\n"


def matrix(name, values):
    rows, columns = np.shape(values)
    lines = "\n".join(" " + " ".join(map(str, row)) for row in values)
    return variable(name, "matrix", f"# rows: {rows}\n# columns: {columns}\n{lines}")


def struct(name, *fields):
    head = f"# ndims: 2\n 1 1\n# length: {len(fields)}\n"
    return variable(name, "scalar struct", head + "".join(fields))


@pytest.fixture
def octave(tmp_path):
    def write(*variables, newline="\n"):
        text = "# Created by Octave 9.2.0\n" + "".join(variables)
        (tmp_path / "net.mat").write_text(text, newline=newline)
        return tmp_path / "net.mat"

    return write


A, B = [[1, 2], [3, 4]], [[0, 1], [0.5, -1]]


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_octave_variables_stay_apart(octave, newline):
    path = octave(matrix("A", A), matrix("B", B), newline=newline)
    assert {name: array.tolist() for name, array in mp.read_arrays(path).items()} == {
        "A": A,
        "B": B,
    }
    with pytest.raises(mp.InputError, match="must hold one"):
        mp.read_target(path)
    with pytest.raises(mp.InputError, match="not a text table"):
        mp.read_target(path, header_line=0)
    assert mp.read_target(octave(matrix("A", A), matrix("target", B))) == mp.Task(B)


def test_one_octave_matrix_is_a_table(octave):
    path = octave(matrix("T", B))
    assert mp.read_arrays(path)["table"].tolist() == B
    assert (
        mp.read_target(path) == mp.read_target(path, header_line=0, row_labels=False) == mp.Task(B)
    )


def test_octave_types(octave):
    cell = "# rows: 1\n# columns: 2\n" + matrix("<cell-element>", A) + matrix("<cell-element>", B)
    path = octave(
        struct("net", matrix("w", [[1], [2]]), variable("tau", "scalar", "0.5")),
        variable("phi", "string", "# elements: 1\n# length: 4\ntanh"),
        variable("cube", "int32 matrix", "# ndims: 3\n 2 1 2\n 1\n 3\n 2\n 4"),
        variable("eye", "diagonal matrix", "# rows: 2\n# columns: 3\n1\n2"),
        variable("J", "sparse matrix", "# nnz: 1\n# rows: 2\n# columns: 2\n2 1 7"),
        variable("t", "double_range", "# base, limit, increment\n0 0.3 0.1"),
        variable("z", "global complex matrix", "# rows: 1\n# columns: 2\n (1,-2) (0,Inf)"),
        variable("c", "cell", cell),
        variable("gap", "float scalar", "NA"),
        variable("none", "null_matrix", "# rows: 0\n# columns: 0"),
    )
    np.testing.assert_equal(
        {name: array.tolist() for name, array in mp.read_arrays(path).items()},
        {"net.w": [1, 2], "net.tau": 0.5, "phi": "tanh", "cube": A, "eye": [[1, 0, 0], [0, 2, 0]]}
        | {"J": [[0, 0], [7, 0]], "t": [0, 0.1, 0.2, 3 * 0.1], "z": [1 - 2j, complex(0, np.inf)]}
        | {"c.0": A, "c.1": B, "gap": np.nan, "none": []},
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (matrix("A", A).replace(" 3 4", ""), "truncated"),
        (matrix("A", A) * 2, "two variables named 'A'"),
        (variable("f", "function handle", "@<anonymous>\n@(x) x"), "'f', an Octave function"),
    ],
    ids=["short", "appended", "function"],
)
def test_octave_refusals(octave, content, message):
    with pytest.raises(mp.InputError, match=message):
        mp.read_arrays(octave(content))


@pytest.mark.parametrize("target", [[[1.0, 0.5, 2.0]], [[1.0], [0.5], [2.0]], [[2.0]]])
@pytest.mark.parametrize("nested", [False, True], ids=["variable", "field"])
def test_a_target_with_one_row_or_column_keeps_its_shape(tmp_path, octave, target, nested):
    scipy.io.savemat(tmp_path / "5.mat", {"s": {"T": target}} if nested else {"T": target})
    with h5py.File(tmp_path / "73.mat", "w", userblock_size=512) as file:
        data = file.create_dataset("s/T" if nested else "T", data=np.transpose(target))
        data.attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "73.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    octave(struct("s", matrix("T", target)) if nested else matrix("T", target))
    assert [mp.read_target(path) for path in tmp_path.iterdir()] == [mp.Task(target)] * 3


def version_5(variables):
    scipy.io.savemat(file := io.BytesIO(), variables)
    return file.getvalue()


def with_class(data, old, new):
    """The flags of each array of one class, with another."""
    flags = np.array([6, 8], "<u4").tobytes()
    assert flags + old in data
    return data.replace(flags + old, flags + new)


def test_arrays_have_matlabs_class_and_not_their_storage_type(tmp_path):
    counts = np.array([[10, 70], [200, 100]], np.uint8)
    saved = {
        "a": counts,
        "s": {"a": counts},
        "z": [1j, 2],
        "i": np.int16([1, 2]),
        "on": counts > 80,
    }
    (tmp_path / "a.mat").write_bytes(with_class(version_5(saved), b"\x09\0", b"\x06\0"))
    arrays = mp.read_arrays(tmp_path / "a.mat")
    assert np.diff(arrays["a"]).tolist() == np.diff(arrays["s.a"]).tolist() == [[60], [-100]]
    assert arrays["z"].tolist() == [1j, 2]
    assert (arrays["i"].dtype, arrays["on"].dtype) == (np.int16, bool)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("mask", [[[1, 0, 1], [0, 1, 0]], [[1, 1], [1, 1]]])
def test_octaves_sparse_logicals(tmp_path, mask, compressed):
    sparse = scipy.sparse.csc_array(np.array(mask, float))
    data = with_class(version_5({"s": {"mask": sparse, "w": B}}), b"\x05\0", b"\x09\2")
    head, body = b"MATLAB 5.0 MAT-file, written by Octave".ljust(124) + data[124:128], data[128:]
    if compressed:
        body = np.array([15, len(packed := zlib.compress(body))], "<u4").tobytes() + packed
    (tmp_path / "a.mat").write_bytes(head + body)
    arrays = mp.read_arrays(tmp_path / "a.mat")
    assert (arrays["s.mask"].tolist(), arrays["s.w"].tolist()) == (mask, B)


def test_octaves_hdf5(tmp_path):
    def write(group, name, kind, value):
        variable = group.create_group(name)
        variable.attrs["OCTAVE_NEW_FORMAT"], variable["type"] = 1, np.bytes_(kind)
        if not isinstance(value, dict):
            variable["value"] = np.transpose(value)
            return None
        variable.create_group("value").update(value)
        return variable["value"]

    sparse = {
        "nr": 2,
        "nc": 3,
        "cidx": [[0], [0], [1], [2]],
        "ridx": [[0], [1]],
        "data": [[7], [3]],
    }
    with h5py.File(tmp_path / "a.h5", "w") as file:
        write(write(file, "net", "scalar struct", {}), "J", "matrix", A)
        write(write(file, "c", "cell", {"dims": [1, 1]}), "_0", "string", np.int8([list(b"tanh")]))
        write(file, "S", "sparse matrix", sparse)
        write(file, "target", "matrix", [[1, 2, 3]])
    arrays = {name: array.tolist() for name, array in mp.read_arrays(tmp_path / "a.h5").items()}
    assert arrays == {"net.J": A, "c": "tanh", "S": [[0, 7, 0], [0, 0, 3]], "target": [1, 2, 3]}
    assert mp.read_target(tmp_path / "a.h5") == mp.Task([[1, 2, 3]])


@pytest.mark.parametrize(
    ("file", "name", "expected"),
    [
        ("compact_doubles.mat", "counts", [[10, 70], [200, 100]]),
        ("octave_J.h5", "J", [[0, 1, 0], [0, 0, 2], [0, 0, 0]]),
        ("octave_sparse_logical.mat", "W", [[1, 3, 5], [2, 4, 6]]),
    ],
)
def test_files_that_others_wrote(file, name, expected):
    if not (path := published.FOLDER.parent / "files" / file).exists():
        pytest.skip(f"{file} is absent")
    np.testing.assert_array_equal(
        mp.read_arrays(path)[name], np.array(expected, float), strict=True
    )
