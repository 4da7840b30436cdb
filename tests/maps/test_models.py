"""Meshes keep all but their normals, and state their frame."""

import struct

import meshio
import nibabel
import numpy as np
import pytest
from chain_cases import box, motion, result_of

from claire_mpi import InputError
from claire_mpi.maps.transforms import Matrix

POINTS = np.array([[1, 1, 1], [2, 1, 1], [1, 2, 1]], "f4")
SHIFT = np.array([-1, -2, -3], "f4")
PLY = (
    "ply\nformat {} 1.0\n{}element vertex 3\nproperty float x\nproperty float y\nproperty float z\n"
)
PLY += "{}property uchar red\nelement face 1\nproperty list uchar int vertex_indices\n"
PLY += "property list uchar float texcoord\nend_header\n"


@pytest.fixture
def move(comm, tmp_path):
    result = result_of(comm, [Matrix(motion(shift=-SHIFT))], box((9, 9, 9), 2), box((9, 9, 9), 2))

    def run(name, content, output=None, **how):
        (tmp_path / name).write_bytes(content)
        target = tmp_path / (output or f"moved-{name}")
        result.apply(tmp_path / name, target, **how)
        return target.read_bytes()

    return run


def rows(pattern, points):
    return "".join(pattern.format("{:g} {:g} {:g}".format(*point)) + "\n" for point in points)


def test_obj_keeps_colours_and_textures(move, capsys, tmp_path):
    source = (
        rows("v {} 1 0 0", POINTS) + "vt 0 1\nvn 0 0 1\nf 1/1/1 2/1/1 3/1/1\nf -1//1 2//1 1//1\n"
    )
    moved = rows("v {} 1 0 0", POINTS + SHIFT) + "vt 0 1\nf 1/1 2/1 3/1\nf -1 2 1\n"
    assert move("a.obj", source.encode()).decode() == "# SPACE=RAS\n" + moved
    assert not capsys.readouterr().err
    assert b"\ncomment SPACE=RAS\n" in move("a.obj", source.encode(), "b.ply")
    assert "may lose its colours" in capsys.readouterr().err
    assert meshio.read(tmp_path / "b.ply").cells[0].data.tolist() == [[0, 1, 2], [2, 1, 0]]


def test_ply_and_off_keep_colours_and_textures(move):
    marks, face = ("", "property float nx\n"), "3 0 1 2 2 0.5 1\n"
    source = PLY.format("ascii", *marks) + rows("{} 1 200", POINTS) + face
    moved = PLY.format("ascii", "comment SPACE=RAS\n", "") + rows("{} 200", POINTS + SHIFT) + face
    assert move("a.ply", source.encode()).decode() == moved

    face = struct.pack(">B3iB2f", 3, 0, 1, 2, 2, 0.5, 1)
    source = PLY.format("binary_big_endian", *marks).encode()
    source += b"".join(struct.pack(">4fB", *point, 1, 200) for point in POINTS) + face
    body = b"".join(struct.pack(">3fB", *point, 200) for point in POINTS + SHIFT) + face
    assert move("b.ply", source).endswith(b"end_header\n" + body)

    source, moved = (
        f"COFF\n3 1 0\n{rows('{} 9 8 7', p)}3 0 1 2 5 5 5\n" for p in (POINTS, POINTS + SHIFT)
    )
    assert move("a.off", source.encode()).decode() == moved


def test_stl_keeps_colours_and_its_frame_goes_into_other_formats(move):
    source = b"SPACE=LPS".ljust(80) + struct.pack("<I12fH", 1, 0, 0, 1, *POINTS.ravel(), 31)
    moved = move("a.stl", source, space="lps")
    assert moved[:80] == source[:80] and moved[-2:] == source[-2:]
    assert b"SPACE=LPS" in move("a.stl", source, "b.vtk", space="lps").split(b"\n")[1]
    marked = move("a.stl", source, "b.vtu", space="lps")
    assert b'Name="SPACE"' in marked and b">76 80 83 0<" in marked
    with pytest.raises(InputError, match="says that its points are LPS"):
        move("c.vtu", marked)


def test_a_freesurfer_surface_in_the_scanners_frame_stays_there(move, tmp_path):
    nibabel.freesurfer.write_geometry(tmp_path / "lh.a", POINTS, np.array([[0, 1, 2]]))
    tail = struct.pack(">3i", 2, 1, 20) + b"valid = 1\n"
    moved = move("lh.a", (tmp_path / "lh.a").read_bytes() + tail)
    assert moved.endswith(tail)
    found = nibabel.freesurfer.read_geometry(tmp_path / "moved-lh.a")[0]
    np.testing.assert_allclose(found, POINTS + SHIFT, atol=1e-5)
