"""Tables of points as spreadsheets and people write them."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from claire_mpi.errors import InputError
from claire_mpi.io.points import read_points, write_points

POINTS = [[1.5, -2, 1204.25], [4, 5, 6]]
CLEAN = "x,y,z\n1.5,-2,1204.25\n4,5,6\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **how):
        path = tmp_path / "points.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_points(path, **how)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").replace(",", "\t").encode("utf-16"),
        "sep=;\nX;Y;Z\n1,5;-2;1.204,25\n;;\n4;5;6",
        "Landmarks, second try\n\n X , Y , Z \n1.5 , −2, 1204.25\n\n4,5,6,\n",
        '"z","name","y","x"\n"1,204.25","a, b",-2,1.5\n6,#2,5,4\n',
        'x,y,z\n"1,5",-2,"1 204,25"\nx,y,z\n4,5,6\n',
        "x (cm),y_mm,Z [m]\n.15,-2,1.20425\n0.4,5,6e-3\n",
        "# x y z\n1.5   -2 1204.25\n# a remark\n  4\t5 6\n",
        CLEAN[6:],
        "label,s,r,a\nF-1,1204.25,1.5,-2\nF-2,6,4,5\n",
        "My points\n1,5;-2;1204,25\n4;5;6\n",
        "1,5 -2 1204,25\n4 5 6\n",
        "point\n2\n1.5 -2 1204.25\n4 5 6\n",
        "apex,1.5,-2,1204.25\nbase,4,5,6\n",
    ],
)
def test_spellings(read, content):
    np.testing.assert_allclose(read(content).points.T, POINTS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no columns named x and y"),
        ("x,y,z\n", "no points"),
        ("x,y\n1,2\n", "also need z"),
        ("i,j,k\n1,2,3\n", "no columns named x and y"),
        ("1,1.5,2.5,3.5\n", "no columns named x and y"),
        ("NaN,2,3\n4,5,6\n", "line 1: x"),
        ("1,,3\n4,5,6\n", "line 1"),
        ("1,n/a,3\n4,5,6\n", "line 1"),
        ("x,y,z,X\n1,2,3,4\n", "several columns"),
        ("x,y,z\n1,2,3\n\n1,nan,3\n", "line 4: y is 'nan'"),
        ("x,y,z\n1,2\n", "line 2: z is ''"),
        ("x,y,z\n1e999,2,3\n", "line 2: x"),
        ("x,y,z\n1,5,2,5,3,5\n", "6 cells instead of 3"),
        ("x;y;z\n1.204;2,5;3\n", "one decimal mark"),
        ('x,y,z,name\n1,2,3,"a\n4,5,6,b\n', "not closed"),
        ("label,l,p,s\na,1,2,3\n", "--space lps"),
        ("x (px),y (px),z (px)\n1,2,3\n", "x in 'px'"),
        ("x,y,z,Unit\n1,2,3,mm\n1,2,3,cm\n", "line 3 has the unit cm"),
        ("index\n1\n1 2 3\n", "voxel indices"),
        ("# CoordinateSystem = LPS\n# columns = id,x,y,z\na,1,2,3\n", "--space lps"),
    ],
)
def test_ambiguous_and_unusable_tables(read, content, cause):
    with pytest.raises(InputError, match=f"points.csv: .*{cause}"):
        read(content, ndim=3)


def test_other_columns_pass_through_and_formulas_stay_text(read, tmp_path):
    table = read("id;Y;=x;X\n007;2;=1+1;1,5\n-3;4;@a, b;3\n", space="lps")
    assert table.ndim == 2 and table.points.T.tolist() == [[-1.5, -2, 0], [-3, -4, 0]]
    write_points(tmp_path / "out.csv", table, table.points + [[1], [0], [0]])
    written = (tmp_path / "out.csv").read_text()
    assert written == "id,y,'=x,x\n007,2.0,'=1+1,0.5\n-3,4.0,\"'@a, b\",2.0\n"


@pytest.mark.parametrize(
    ("content", "scale"),
    [("x,y,unit\n1,2,mm\n", 1), ("x,y,unit\n1,2,HU\n", 1), ("x_cm,y_cm,size,unit\n1,2,9,um\n", 10)],
)
def test_a_column_of_units_that_leaves_no_doubt(read, tmp_path, content, scale):
    table = read(content)
    assert table.points.T.tolist() == [[scale, 2 * scale, 0]]
    write_points(tmp_path / "out.csv", table, table.points)
    assert np.array_equal(read_points(tmp_path / "out.csv").points, table.points)


def test_slicers_names_of_columns_are_kept(read, tmp_path):
    table = read("label,l,p,s\na,1,2,3\n", space="lps")
    write_points(tmp_path / "out.csv", table, table.points)
    assert (tmp_path / "out.csv").read_text() == "label,l,p,s\na,1.0,2.0,3.0\n"


NOTES = st.text(st.characters(codec="utf-8", exclude_characters="\0\r"))


@given(rows=st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 3, NOTES), min_size=1, max_size=4))
def test_any_table_survives_writing_and_reading(read, tmp_path, rows):
    with open(tmp_path / "in.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows([(*"xyz", "note"), *rows])
    table = read_points(tmp_path / "in.csv")
    write_points(tmp_path / "out.tsv", table, table.points)
    again = read_points(tmp_path / "out.tsv")
    np.testing.assert_allclose(again.points.T, [row[:3] for row in rows], atol=1e-9)
    assert [row[3].lstrip("' ") for row in again.rows] == [row[3].lstrip("' ") for row in rows]
