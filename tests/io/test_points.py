"""Tables of points as spreadsheets and people write them."""

import csv
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from claire_mpi.errors import InputError
from claire_mpi.io import markups, units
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
        "0,1,2\n1.5,-2,1204.25\n4,5,6\n",
        ",0,1,2\n0,1.5,-2,1204.25\n1,4,5,6\n",
        "# Units: microns\nx,y,z\n1500,-2000,1204250\n4e3,5e3,6e3\n",
        "Centroid X µm,Centroid Y µm,Centroid Z µm\n1500,-2000,1204250\n4e3,5e3,6e3\n",
        "x,y,z,centroid x,volume (um3),area um\n1.5,-2,1204.25,0,0,0\n4,5,6,0,0,0\n",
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
        ("x,y,z,length unit\n1,2,3,Micrometres\n", "line 2 has the unit Micrometres"),
        ("x,y,z,unit\n1,2,3,pixel\n", "the unit pixel"),
        ("# cells, in microns\nx,y,z\n1,2,3\n", "line 1 has the unit microns"),
        ("x,y,z,Einheit\n1,2,3,µm\n4,5,6,µm\n", "line 2 has the unit"),
        ("# positions in m\nx,y,z\n1,2,3\n", "line 1 has the unit m"),
        ("x (um),y,z\n1,2,3\n", "some coordinates only"),
        ("x_in,y_in,z_in\n1,2,3\n", "no columns named x and y"),
        ("0,1,2\n4,5,6\n", "0,1,2, may be a point"),
        ("point\n1\n1 2 3\n", "--space lps"),
        ('{"markups": [{"controlPoints": [{"position": [1, 2, 3]}]}]}', "--space lps"),
        ('{"markups": [{"type": "ROI"}]}', "ROI"),
        ('{"points": []}', "not a markups file"),
        ("# Markups fiducial file version = 4.6\n# CoordinateSystem = 2\n", "voxel indices"),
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


MICROMETRES = "um µm μm micron Microns micrometer MICROMETRES \\u00B5m &#181;m Âµm"
LENGTHS = dict.fromkeys(MICROMETRES.split(), 1e-3) | {"nanometers": 1e-6, "Å": 1e-7, "metre": 1e3}
LENGTHS |= {"centimetres": 10, "millimeter": 1, "inches": 25.4, "in": 25.4}


@pytest.mark.parametrize("word", LENGTHS)
def test_every_spelling_of_a_unit(read, word):
    assert units.millimetres(word) == LENGTHS[word]
    if word.isalpha() and word != "Âµm":
        table = read(f"x ({word}),Y [{word}]\n2,3\n")
        assert table.points.T[0] == pytest.approx(np.array([2, 3, 0]) * LENGTHS[word])


def test_times_are_no_lengths():
    assert not any(map(units.millimetres, ("ms", "us", "mus", "s", "pixels", "")))


POINT = {"label": "apex", "position": [-1500, 2000, 3000], "positionStatus": "defined"}
MARKUP = {"coordinateUnits": "um", "controlPoints": [POINT, {"positionStatus": "undefined"}]}
MARKED = {
    ".pts": "point\n1\n-1.5 2 3\n",
    ".txt": "Point\t0\t; InputIndex = [ 1 1 1 ]\t; OutputPoint = [ -1.5 2 3 ]\t; Deformation = [ ]",
    ".mrk.json": json.dumps({"markups": [MARKUP]}),
    ".fcsv": markups.fcsv_head("lps", "5.6") + "1,-1.5,2,3,0,0,0,1,1,1,0,apex,,,2,0\n",
    ".csv": "name,x,y,z\napex,-1.5,2,3\n",
}


@pytest.mark.parametrize("source", MARKED)
def test_slicers_and_elastixs_points_in_and_out(read, tmp_path, source):
    table = read(MARKED[source], space="lps")
    assert table.points.T.tolist() == [[1.5, -2, 3]]
    for suffix in MARKED:
        write_points(tmp_path / f"out{suffix}", table, 2 * table.points)
        assert read_points(tmp_path / f"out{suffix}", "lps").points.T.tolist() == [[3, -4, 6]]
    written = (tmp_path / f"out{source}").read_text()
    if source == ".mrk.json":
        assert json.loads(written)["markups"][0]["controlPoints"][0]["position"][0] == -3000
    elif source == ".fcsv":
        assert written == MARKED[source].replace("-1.5,2,3", "-3.0,4.0,6.0")
    elif source != ".csv":
        assert written == "point\n1\n-3.0 4.0 6.0\n"
    assert ("apex" in (tmp_path / "out.fcsv").read_text()) == ("apex" in MARKED[source])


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
