import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maxent_ppl as mp

CLEAN = "w,I1,D1\n1.5,-0.25,1\n-2,1234.5,0\n0.75,0.5,1\n"
COLUMNS = {"w": [1.5, -2, 0.75], "I1": [-0.25, 1234.5, 0.5], "D1": [1, 0, 1]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", ",\t"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "truth values": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",False\n"),
    "blank rows": CLEAN.replace("\n", "\n \n,,\n"),
    "title": "Weights of run 3\n" + CLEAN,
    "details": "Run,3\nSaved,by hand\n\n" + CLEAN,
    "savetxt": "# run 3\n# " + CLEAN,
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "fence": f"```csv\n{CLEAN}```\n",
}
quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def write(content, encoding="utf-8"):
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write


def columns(path, **options):
    return {name: array.tolist() for name, array in mp.read_arrays(path, **options).items()}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_table(write, form):
    assert columns(write(SAME[form])) == COLUMNS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(write, encoding):
    assert columns(write("Réseau\n" + CLEAN, encoding)) == COLUMNS


def test_a_guessed_code_page_is_reported_if_it_touches_a_name(write):
    with pytest.warns(mp.MaxEntWarning, match="Windows-1252"):
        assert columns(write("entrée\n1\n", "cp1252")) == {"entrée": [1]}


@pytest.mark.parametrize("header", [",w,area", "w,area"], ids=["pandas", "R"])
def test_index_and_text_columns_are_kept(write, header):
    expected = {"index": [1, 2], "w": [0.5, 3], "area": ["V1", "a, b"]}
    assert columns(write(f'{header}\n1,0.5,V1\n2,3,"a, b"\n')) == expected


def test_a_headerless_table_is_one_matrix(write):
    assert columns(write("1.5 2\n3 4\n5 6\n")) == {"table": [[1.5, 2], [3, 4], [5, 6]]}


@pytest.mark.parametrize("cell", ["", "n/a", "#DIV/0!", "NaN"])
def test_missing_cells_keep_their_row(write, cell):
    np.testing.assert_array_equal(
        columns(write(CLEAN.replace("1.5", cell)))["w"], [np.nan, -2, 0.75]
    )


def test_a_word_among_numbers_is_located(write):
    with pytest.warns(mp.MaxEntWarning, match="'about 2' on line 3, column 'w'"):
        assert columns(write(CLEAN.replace("-2,", "about 2,")))["w"] == ["1.5", "about 2", "0.75"]


def test_rows_commented_out_are_reported(write):
    with pytest.warns(mp.MaxEntWarning, match="left out: line 3"):
        assert columns(write(CLEAN.replace("-2,", "# -2,")))["w"] == [1.5, 0.75]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN[:-4], "line 4.*2 cells.*truncated"),
        (CLEAN.replace("-2,", "-2,5,"), "line 3.*4 cells"),
        (CLEAN.replace("D1", "w"), "two columns named 'w'"),
        (CLEAN.replace("-2", '"-2'), "Line 3.*quotes"),
        ("a,b,c\n" + CLEAN, "Either line 1.*or line 2"),
        (GERMAN.replace("1234,5", "1.234"), "'1,5' on line 2.*'1.234' on line 3"),
        ('w,I\n"1,234",2\n', "decimals or thousands"),
        ("0,1\n0.5,2\n3,4\n", "column numbers or data"),
        ("unit,w\na,1\nb,2\nTotal,3\n", "line 4.*summary"),
        ("w,I1\n", "no rows of numbers"),
    ],
)
def test_ambiguous_or_broken_tables_name_the_cause(write, content, message):
    with pytest.raises(mp.InputError, match=message):
        mp.read_arrays(write(content))


def test_header_line_settles_the_header(write):
    assert columns(write("a,b,c\n" + CLEAN), header_line=2) == COLUMNS
    path = write("0,1\n0.5,2\n3,4\n")
    assert columns(path, header_line=1) == {"0": [0.5, 3], "1": [2, 4]}
    assert columns(path, header_line=0) == {"table": [[0, 1], [0.5, 2], [3, 4]]}
    with pytest.raises(mp.InputError, match="past the file's end"):
        columns(path, header_line=9)


@quick
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=1, max_size=5),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_any_numbers_come_back_exactly(write, rows, separator, header):
    lines = ["a" + separator + "b"] * header + [separator.join(map(repr, row)) for row in rows]
    arrays = mp.read_arrays(write("\n".join(lines)))
    np.testing.assert_array_equal(np.column_stack(list(arrays.values())), rows)


PIECES = [*'01,;\t "#.-\n\r\0[]{wé', "1.5", "n/a", "context", "\n1,2\n", "sep=", "Total", "²"]


@settings(quick, max_examples=400)
@given(
    st.sampled_from(["", CLEAN, GERMAN]),
    st.integers(0, len(CLEAN)),
    st.lists(st.sampled_from(PIECES)).map(lambda pieces: "".join(pieces).encode()) | st.binary(),
)
def test_a_malformed_table_is_read_or_refused_by_name(write, table, place, damage):
    path = write(table[:place].encode() + damage + table[place:].encode())
    for read in (mp.read_arrays, mp.read_target, mp.read_network):
        with warnings.catch_warnings(action="ignore", category=mp.MaxEntWarning):
            try:
                outcome = read(path)
            except mp.InputError as error:
                outcome = error
        assert not isinstance(outcome, mp.InputError) or path.stem in str(outcome)
