import numpy as np
import pandas as pd
import pytest

import maxent_ppl as mp

TARGET = [[1.0, 0.5], [-0.25, 2.0], [0.0, 3.0]]
TASK = mp.Task(TARGET)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "target").write_text(content, encoding="utf-8")
        return mp.read_target(tmp_path / "target", **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "1,0.5\n-0.25,2\n0,3",
        "# rows are contexts\n1 0.5\n-0.25  2\n0 3",
        "Target\n\n1;0,5\n-0,25;2\n0;3",
        "motion\tcolour\n1\t0.5\n-0.25\t2\n0\t3",
        "context,1,0.5\ncontext,-0.25,2\ncontext,0,3",
        "a,1,0.5\nb,-0.25,2\nc,0,3",
        "Context,u1,u2,note\n1,1,0.5,easy\n2,-0.25,2,\n3,0,3,hard",
        "context,1,2\na,1,0.5\nb,-0.25,2\nc,0,3",
        pd.DataFrame(TARGET).to_csv(),
        pd.DataFrame(TARGET, columns=["u", "v"]).to_string(),
        "[[1, 0.5], [-0.25, 2], [0, 3]]",
        '```json\n{"name": "x", "target": [[1, "0.5"], [-0.25, 2], [0, 3]]}\n```',
    ],
)
def test_text(read, content):
    assert read(content) == TASK


def test_containers(tmp_path):
    np.save(tmp_path / "a.npy", TARGET)
    np.savez(tmp_path / "b.npz", TARGET)
    mp.save(TASK, tmp_path / "c.nc")
    assert [mp.read_target(path) for path in tmp_path.iterdir()] == [TASK] * 3


@pytest.mark.parametrize("target", [[[0, 1], [1, 0]], [[1, 0], [0, 1]], [[0, 1, 2]], [[2]]])
def test_small_whole_numbers_are_not_labels(read, target):
    assert read("\n".join(",".join(map(str, row)) for row in target)) == mp.Task(target)


def test_a_counting_column_is_asked_about(read):
    content = "1,1,0.5\n2,-0.25,2\n3,0,3"
    with pytest.raises(mp.InputError, match="could be row labels or an input"):
        read(content)
    assert read(content, row_labels=True) == TASK
    assert read(content, row_labels=False).target[:, 0].tolist() == [1, 2, 3]
    assert read("1.0" + content[1:]).inputs == 3


def test_columns_out_of_order_are_pointed_out(read):
    with pytest.warns(mp.MaxEntWarning, match="order of the columns"):
        assert read("u2,u1\n1,0.5\n-0.25,2\n0,3") == TASK


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",0.5\n-0.25,2", "line 1.*neither a header"),
        ("u,v\n,0.5\n-0.25,2", "'' on line 2, column 'u'"),
        ("u,v\n1,1/2\n0,1/3", "'1/2' on line 2, column 'v'"),
        ("1,inf\n0,1", "'inf' on line 1, column 2"),
        ("# context weights\n0 1\n1 0", "could be row labels"),
        (pd.DataFrame(TARGET).T.to_csv(index=False), "column numbers or data"),
        (pd.DataFrame(TARGET).T.to_csv(header=False), "could be row labels"),
        ("[[1, 0], [1]]", "rows of equal length"),
        ("[[1, null]]", r"NaN.*\[0, 1\]"),
        ("[1, 0]", r"shape \(2,\).*contexts, inputs"),
        ("[[1, 0],]", "not valid JSON"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(mp.InputError, match=message):
        read(content)
