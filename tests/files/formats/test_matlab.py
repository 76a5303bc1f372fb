import h5py
import numpy as np
import pytest
import scipy.io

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
