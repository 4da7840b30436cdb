"""Other resolutions, tensors, vectors and meshes, through maps that are known."""

from dataclasses import replace

import meshio
import nibabel
import nrrd
import numpy as np
import pytest
from chain_cases import box, field, image_on, motion, moved, result_of, texture, wave
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from claire_mpi import InputError
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.maps.grids import extent, resampled, with_spacing
from claire_mpi.maps.transforms import Matrix
from claire_mpi.parallel.failure import on_root

TURN = motion((10, -20, 30), (1, 2, -1))
VERTICES = np.array([[0, 0, 0], [6, 0, 1], [0, 7, 2], [1, 2, -8.5]], np.float32)
FACES = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]], np.int32)


def ramp(width, height):
    """A picture of one scene at any size."""
    x, y = np.meshgrid((np.arange(width) + 0.5) / width, (np.arange(height) + 0.5) / height)
    return np.rint(60000 * (0.6 * x + 0.4 * y)).astype(np.uint16)


@pytest.mark.parametrize(
    ("thumbnail", "how", "warns"),
    [
        (1, {"reference": "full.png"}, True),
        (1, {"spacing": 0.25, "output_spacing": 0.25}, False),
        (0.008, {"spacing": 0.002, "reference": "full.png", "output_spacing": (0.002,) * 2}, False),
    ],
    ids=["guessed", "relative", "stated"],
)
def test_a_result_from_thumbnails_moves_the_full_image(
    comm, tmp_path, monkeypatch, capsys, thumbnail, how, warns
):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(ramp(80, 48)).save("full.png")
    grid = with_spacing(Geometry((20, 12), LPS, "picture"), thumbnail)
    # Half the size about the corner, and a shift: an error of half a pixel would show.
    matrix = motion(scale=0.5)
    matrix[:2, 3] = -np.array([2 - 0.25, 1 - 0.25]) * thumbnail
    result_of(comm, [Matrix(matrix)], grid, grid).apply("full.png", "moved.png", **how)
    x, y = np.meshgrid((np.arange(80) + 0.5) / 160 + 2 / 20, (np.arange(48) + 0.5) / 96 + 1 / 12)
    assert_allclose(np.asarray(Image.open("moved.png")), 60000 * (0.6 * x + 0.4 * y), atol=2)
    assert ("same field" in capsys.readouterr().err) == warns


def test_a_2d_image_of_another_shape_is_not_resized_silently(comm, tmp_path, capsys):
    grid = Geometry((20, 12), LPS, "picture")
    Image.fromarray(ramp(30, 40)).save(tmp_path / "other.png")
    found = result_of(comm, [], grid, grid).apply(tmp_path / "other.png")
    assert_array_equal(np.asarray(found.dataobj).T, ramp(30, 40)[:12, :20])
    assert "pass spacing" in capsys.readouterr().err


def test_an_enlarged_image_with_a_made_up_header_is_told_of(comm, capsys):
    small, large = Geometry((10, 12)), Geometry((40, 48))
    result = result_of(comm, [], small, small)
    result.apply(image_on(resampled(small, 0.25, ""), texture))
    assert not capsys.readouterr().err
    result.apply(image_on(large, texture))
    assert "same field" in capsys.readouterr().err


def test_labels_share_the_fault_of_the_registered_header(comm, capsys):
    wrong = box((8, 9, 10), 1)
    right = with_spacing(wrong, (1, 2, 3))
    assert right.spacing == (3, 2, 1)
    result, image = (
        result_of(comm, [], right, right, spacings=((), (1, 2, 3))),
        image_on(wrong, texture),
    )
    assert_allclose(result.apply(image).get_fdata(), image.get_fdata(), atol=1e-4)
    assert not capsys.readouterr().err
    result.apply(image_on(box((9, 9, 9), 1), texture))
    assert "pass spacing" in capsys.readouterr().err
    for bad in (1, 2), 0, -1, np.nan, "wide":
        with pytest.raises(InputError, match="spacing must be"):
            result.apply(image, spacing=bad)


@given(st.tuples(*[st.floats(0.3, 4)] * 3), st.tuples(*[st.floats(-90, 90)] * 3))
def test_an_output_of_other_voxel_sizes_covers_the_same_box(sizes, degrees):
    grid = box((8, 9, 10), 2, degrees)
    other = resampled(grid, sizes, "sizes")
    assert_allclose(other.spacing[::-1], sizes)
    assert_allclose(*(g.affine @ [-0.5, -0.5, -0.5, 1] for g in (grid, other)), atol=1e-9)
    assert (np.abs(extent(other) - extent(grid)) <= np.array(other.spacing) / 2 + 1e-9).all()


def constant(grid, values, intent=None):
    extra = (1, len(values)) if intent else (len(values),)
    shape = (*grid.file_shape, 1)[:3] + extra
    image = nibabel.Nifti1Image(np.broadcast_to(np.float32(values), shape).copy(), grid.affine)
    image.header.set_intent(intent or "none")
    return image


def middle(image):
    return image.get_fdata()[tuple(n // 2 for n in image.shape[:3])].ravel()


@pytest.mark.parametrize("inverse", [False, pytest.param(True, marks=pytest.mark.mpi)])
@pytest.mark.parametrize(
    ("kind", "order"),
    [
        (None, "00 01 11 02 12 22"),
        ("fsl-tensors", "00 01 02 11 12 22"),
        ("mrtrix-tensors", "00 11 22 01 02 12"),
    ],
)
def test_tensors_rotate_with_the_tissue(comm, kind, order, inverse):
    fixed, moving = box((7, 7, 7), 2, (0, 25, 0)), box((7, 7, 7), (-2, 2, 2), (0, 0, 40))
    tensor = np.array([[1.7, 0.2, -0.1], [0.2, 0.5, 0.05], [-0.1, 0.05, 0.3]])

    def stored(tensor, grid):
        axes = np.eye(3) if kind == "mrtrix-tensors" else grid.affine[:3, :3] / 2
        if kind == "fsl-tensors" and np.linalg.det(axes) > 0:
            axes = axes * [-1, 1, 1]
        return [(axes.T @ tensor @ axes)[int(i), int(j)] for i, j in order.split()]

    start, end, turn = (fixed, moving, TURN[:3, :3]) if inverse else (moving, fixed, TURN[:3, :3].T)
    image = constant(start, stored(tensor, start), None if kind else "symmetric matrix")
    result = result_of(comm, [Matrix(TURN)], fixed, moving)
    found = result.apply(image, components=kind, inverse=inverse)
    assert_allclose(middle(found), stored(turn @ tensor @ turn.T, end), atol=1e-4)
    assert found.ndim == image.ndim and found.header.get_intent() == image.header.get_intent()


@pytest.mark.parametrize("ndim", [2, 3])
def test_under_shear_fibres_follow_the_tissue_and_keep_their_size(comm, ndim):
    grid, shear = box((7, 7, 7)[:ndim]), np.eye(4)
    shear[0, 1] = -1
    result, diagonal = result_of(comm, [Matrix(shear)], grid, grid), np.sqrt(0.5)
    along_y = constant(grid, [0.3, 0, 1.7, 0, 0, 0.2][: 3 * ndim - 3], "symmetric matrix")
    assert_allclose(
        middle(result.apply(along_y)), [1, 0.7, 1, 0, 0, 0.2][: 3 * ndim - 3], atol=1e-5
    )
    vector = constant(grid, [0, 2, 0][:ndim], "vector")
    assert_allclose(middle(result.apply(vector)), [2 * diagonal, 2 * diagonal, 0][:ndim], atol=1e-5)


def test_vectors_rotate_in_their_own_frame_and_unnamed_ones_get_a_warning(comm, capsys):
    grid, vector, signs = box((7, 7, 7)), np.array([1.0, 2, 3]), np.array([-1, -1, 1])
    result, turn = result_of(comm, [Matrix(TURN)], grid, grid), TURN[:3, :3].T
    found = result.apply(constant(grid, vector * signs, "vector"))
    assert_allclose(middle(found), turn @ vector * signs, atol=1e-4)
    plain = constant(grid, vector)
    assert_allclose(middle(result.apply(plain, components="ras-vectors")), turn @ vector, atol=1e-4)
    assert_allclose(middle(result.apply(plain, components="scalars")), vector, atol=1e-4)
    assert not capsys.readouterr().err
    result.apply(plain)
    assert "components" in capsys.readouterr().err
    with pytest.raises(InputError, match="3 volumes, but tensors have 6"):
        result.apply(plain, components="tensors")


@pytest.fixture
def bent(comm):
    """A result, and where it takes the vertices."""
    grid = box((20, 20, 20))
    result = result_of(comm, [field(comm, grid, wave), Matrix(TURN)], grid, grid)
    there = result.apply_points(VERTICES).T
    assert_allclose(moved(TURN, there + wave(there)), VERTICES.T, atol=0.02)
    return result, there.T


@pytest.mark.mpi
@pytest.mark.parametrize(("start", "end"), [("ply", "stl"), ("stl", "vtk"), ("vtk", "ply")])
def test_meshio_meshes_move(comm, bent, shared_tmp, start, end):
    source, target, signs = shared_tmp / f"a.{start}", shared_tmp / f"b.{end}", [-1, -1, 1]
    mesh = meshio.Mesh(VERTICES * np.float32(signs), [("triangle", FACES)])
    on_root(comm, lambda: mesh.write(source))
    bent[0].apply(source, target, space="lps")
    with np.errstate(over="ignore"):
        found = meshio.read(target)
    assert_allclose(found.points[found.cells_dict["triangle"]] * signs, bent[1][FACES], atol=1e-3)


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
def test_vtk_polydata_keeps_all_but_its_normals(bent, tmp_path, form):
    def block(values):
        text = " ".join(map(str, values.ravel())).encode()
        return (values.astype(">f4").tobytes() if form == "BINARY" else text) + b"\n"

    head = f"# vtk DataFile Version 3.0\nSPACE=RAS\n{form}\nDATASET POLYDATA\nPOINTS 4 float\n"
    cells = b"POLYGONS 1 4\n" + block(np.array([3, 0, 1, 2])) + b"POINT_DATA 4\n"
    values = b"SCALARS depth float\nLOOKUP_TABLE default\n" + block(np.arange(4))
    normals = b"NORMALS Normals float\n" + block(np.ones((4, 3)))
    (tmp_path / "a.vtk").write_bytes(head.encode() + block(VERTICES) + cells + normals + values)
    bent[0].apply(tmp_path / "a.vtk", tmp_path / "b.vtk")
    content = (tmp_path / "b.vtk").read_bytes()
    assert content.startswith(head.encode()) and content.endswith(b"\n" + cells + values)
    points = content[len(head) : -len(cells + values)]
    found = (
        np.frombuffer(points, ">f4", 12) if form == "BINARY" else np.array(points.split(), float)
    )
    assert_allclose(found.reshape(4, 3), bent[1], atol=1e-4)
    with pytest.raises(InputError, match="says that its points are RAS"):
        bent[0].apply(tmp_path / "a.vtk", space="lps")


def test_a_gifti_surface_moves(bent, tmp_path):
    arrays = [(VERTICES - np.float32([1, 2, 3]), "pointset"), (FACES, "triangle")]
    image = nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(*a) for a in arrays])
    image.darrays[0].coordsys = nibabel.gifti.GiftiCoordSystem(0, 1, motion(shift=(1, 2, 3)))
    image.to_filename(tmp_path / "a.surf.gii")
    bent[0].apply(tmp_path / "a.surf.gii", tmp_path / "b.surf.gii")
    vertices, faces = nibabel.load(tmp_path / "b.surf.gii").agg_data()
    assert_allclose(vertices, bent[1], atol=1e-4)
    assert_array_equal(faces, FACES)


@pytest.mark.parametrize("conformed", [False, True])
def test_a_freesurfer_surface_moves_in_the_scanners_frame(comm, tmp_path, conformed):
    lia = np.array([[-1.0, 0, 0, 20], [0, 0, 1, -12], [0, -1, 0, 19], [0, 0, 0, 1]])
    grid, centre = box((32, 32, 32), 1), np.array([3.0, -4, 5])
    fixed = replace(grid, affine=lia) if conformed else grid
    volume = {"head": [2, 0, 20], "valid": "1", "filename": "orig.mgz", "volume": [32] * 3}
    volume |= {"voxelsize": [1] * 3, "cras": centre}
    volume |= dict(zip(("xras", "yras", "zras"), lia.T[:3, :3], strict=True))
    nibabel.freesurfer.write_geometry(tmp_path / "lh.white", VERTICES - centre, FACES, "", volume)
    result = result_of(comm, [Matrix(TURN)], fixed, grid)
    result.apply(tmp_path / "lh.white", tmp_path / "lh.moved")
    vertices, faces, volume = nibabel.freesurfer.read_geometry(tmp_path / "lh.moved", True)
    assert_allclose(moved(TURN, (vertices + volume["cras"]).T), VERTICES.T, atol=1e-4)
    header = nibabel.MGHImage(np.zeros(grid.file_shape, "u1"), lia).header
    assert_allclose(volume["cras"], header["Pxyz_c"] if conformed else centre)
    with pytest.raises(InputError, match="stays one"):
        result.apply(tmp_path / "lh.white", tmp_path / "lh.gii")


@pytest.mark.parametrize("suffix", ["gii", "ply", "stl", "vtk", "vtu"])
def test_a_damaged_mesh_is_named(bent, tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_text("ply\nformat what\nend_header\n")
    with pytest.raises(InputError, match=f"a.{suffix}: "):
        bent[0].apply(tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}")
    assert not (tmp_path / f"b.{suffix}").exists()


@pytest.mark.parametrize(
    ("kind", "entries"),
    [
        ("3-vector", None),
        ("3D-symmetric-matrix", [0, 1, 2, 4, 5, 8]),
        ("3D-masked-symmetric-matrix", [9, 0, 1, 2, 4, 5, 8]),
        ("3D-matrix", list(range(9))),
    ],
)
@pytest.mark.filterwarnings("ignore:datetime.datetime.utcnow")  # in pynrrd's writer
def test_nrrd_components_rotate_from_their_measurement_frame(comm, tmp_path, kind, entries):
    def components(fibre):
        return (
            fibre if entries is None else np.append(np.eye(3) + np.outer(fibre, fibre), 7)[entries]
        )

    grid, fibre = box((7, 7, 7), 2), np.array([0.6, 0, 0.8])
    frame = motion((40, 0, -25))[:3, :3]
    header = {
        "space": "right-anterior-superior",
        "kinds": [kind, *["domain"] * 3],
        "space directions": [[np.nan] * 3, *grid.affine[:3, :3].T],
        "space origin": grid.affine[:3, 3],
        "measurement frame": frame.T,
    }
    values = np.multiply.outer(components(frame.T @ fibre), np.ones((7, 7, 7)))
    nrrd.write(str(tmp_path / "a.nrrd"), values, header)
    result_of(comm, [Matrix(TURN)], grid, grid).apply(tmp_path / "a.nrrd", tmp_path / "b.nrrd")
    found, header = nrrd.read(str(tmp_path / "b.nrrd"))
    assert header["space"] == "left-posterior-superior" and header["kinds"][0] == kind
    assert_array_equal(header["measurement frame"], np.eye(3))
    assert_allclose(found[:, 3, 3, 3], components((LPS @ TURN.T)[:3, :3] @ fibre), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.ply", "ply\nformat ascii 1.0\n", "truncated"),
        ("a.off", "OFF\n# no counts\n", "truncated"),
        (
            "a.vtk",
            "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\n",
            "is an image",
        ),
    ],
)
def test_a_header_without_a_mesh_is_refused_at_once(bent, tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        bent[0].apply(tmp_path / name)
