"""Images carried tile by tile: the right values in bounded memory, and the kind that went in."""

import json
import tracemalloc
from dataclasses import replace

import nibabel
import nrrd
import numpy as np
import pytest
import tensorstore
import tifffile
from samples import disk_full_after, frames_of, nifti, noise, oblique, on_first
from scipy import ndimage

from claire_mpi.errors import ClaireError, InputError
from claire_mpi.io import content, images, packed, pyramids, writers
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.images import open_image
from claire_mpi.io.metadata import Metadata
from claire_mpi.maps import sampling, warping
from claire_mpi.maps.sampling import carried
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Flow, Matrix
from claire_mpi.parallel.exchange import gather
from claire_mpi.parallel.grid import Grid

mpi = pytest.mark.mpi
FIXED = Geometry((14, 12, 17), oblique((1, 1.1, 0.9), (5, 0, -8), (0, 1, 0)))
MOVING = Geometry((13, 15, 12), oblique((1, 1, 1.2), (0, 12, 20), (1, -2, 2)))


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(content, "SLAB_VOXELS", 900)
    monkeypatch.setattr(warping, "TILE_VOXELS", 400)
    monkeypatch.setattr(sampling, "CROP_VOXELS", 1000)
    monkeypatch.setattr(images, "_STREAM_VOXELS", 500)
    monkeypatch.setattr(pyramids, "CHUNKS", {2: (8, 8), 3: (8, 8, 8)})
    monkeypatch.setattr(pyramids, "SMALLEST", 5)


def chain(comm, *transforms):
    return Transformation(comm, np.float32, transforms)


def bent(comm):
    grid = Grid(comm, FIXED.shape)
    velocity = 0.8 * np.sin(grid.indices()[[1, 2, 0]] / 3)
    flow = Flow(grid, FIXED, velocity, 3, 3, True)
    return chain(comm, flow, Matrix(oblique((1, 1, 1), (3, 2, -4), (0.3, 0, 1))))


def whole(comm, grid, block):
    return comm.bcast(gather(grid, block))


@mpi
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_tiles_give_what_scipy_gives(comm, shared_tmp, small_parts, name):
    data = noise(MOVING.file_shape, "u1") + 1
    on_first(comm, lambda: nifti(data, MOVING.affine).to_filename(shared_tmp / name))
    image, map_, grid = open_image(shared_tmp / name, comm), bent(comm), Grid(comm, FIXED.shape)
    points = whole(comm, grid, map_.mapped(grid, FIXED, MOVING.to_index))
    inside = MOVING.holds(
        np.tensordot(MOVING.to_world[:3], [*points, points[0] * 0 + 1], 1).reshape(3, -1)
    ).reshape(FIXED.shape)
    assert 0.3 < inside.mean() < 0.9

    def expected(order, fill):
        values = ndimage.map_coordinates(data.T, points, float, order, "nearest")
        return np.where(inside, values, fill).T

    found = writers.as_array(carried(map_, image, FIXED, fill=-0.5))
    np.testing.assert_allclose(found, expected(1, -0.5), atol=2e-3)
    labels = writers.as_array(carried(map_, image, FIXED, labels=True))
    assert labels.dtype == np.uint8 and np.mean(labels != expected(0, 1)) < 1e-3
    determinant = whole(comm, grid, warping.Warp(map_, FIXED).determinant())
    found = writers.as_array(carried(map_, image, FIXED, fill=0, modulate=True))
    np.testing.assert_allclose(found, expected(1, 0) * determinant.T, atol=4e-3)
    ends = warping.Warps(map_, FIXED).determinants
    assert ends == pytest.approx((determinant.min(), determinant.max(), 0), abs=1e-5)


@mpi
@pytest.mark.parametrize("step", [2, 3])
def test_a_coarser_grid_gets_the_means(comm, small_parts, step):
    data = noise((18, 12, 24), "f4")
    image = open_image(data, comm)
    coarse = image.geometry.resized([n // step for n in image.geometry.shape])
    expected = data.reshape([n for size in data.shape for n in (size // step, step)]).mean(
        (1, 3, 5)
    )
    found = writers.as_array(carried(chain(comm), image, coarse))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    if step == 3:
        named = writers.as_array(carried(chain(comm), image, coarse, interpolation="linear"))
        np.testing.assert_allclose(named, data[1::3, 1::3, 1::3], atol=1e-3)


def copy(comm, source, target, **how):
    image = open_image(source, comm)
    writers.write(target, carried(chain(comm), image, image.geometry, **how))
    return open_image(target, comm)


MICRONS = Geometry((9, 7, 6), LPS @ np.diag([5e-4, 6e-4, 2e-3, 1]), unit=1e-3)
CELLS = noise((9, 7, 6, 2, 3), "u2") * 500
PANEL = Metadata((2, 3), 0.25, names=("DAPI", 'α & "β"', "<CD8>"))


def save(comm, path, data, geometry, metadata):
    frames = data.T.reshape(-1, *geometry.shape)
    image = content.Content(comm, geometry, data.dtype, lambda f, box: frames[f][box], metadata)
    writers.write(path, image)


@mpi
@pytest.mark.parametrize(
    "suffix", [".nii.gz", ".nrrd", ".mha", ".ome.zarr", ".tif", ".h5", ".nc", ".mgz"]
)
def test_the_kind_survives_every_format(comm, shared_tmp, small_parts, suffix):
    save(comm, shared_tmp / "in.ome.tif", CELLS, MICRONS, PANEL)
    image = copy(comm, shared_tmp / "in.ome.tif", shared_tmp / f"out{suffix}")
    np.testing.assert_array_equal(frames_of(comm, image), CELLS.T.reshape(6, *MICRONS.shape))
    assert image.geometry.same_grid(MICRONS) and image.time_step == 0.25 and not image.notices
    assert image.dtype == ("i4" if suffix == ".nc" else "u2")
    if suffix != ".mgz":
        assert (image.metadata.shape, image.metadata.names) == (PANEL.shape, PANEL.names)


@pytest.mark.parametrize("suffix", [".nii", ".nrrd", ".mha", ".zarr", ".mgh"])
@pytest.mark.parametrize("shape", [(9, 7, 6), (9, 1, 6), (9, 7, 1)])
def test_an_oblique_place_and_an_intent_survive(comm, tmp_path, suffix, shape):
    source = nifti(noise((*shape, 1, 2), "f4"))
    source.header.set_intent("t test", (12,), "contrast")
    source.to_filename(tmp_path / "in.nii")
    copy(comm, tmp_path / "in.nii", tmp_path / f"between{suffix}")
    copy(comm, tmp_path / f"between{suffix}", tmp_path / "out.nii")
    found = nibabel.load(tmp_path / "out.nii")
    np.testing.assert_allclose(found.affine[:, :2], source.affine[:, :2], atol=1e-5)
    np.testing.assert_allclose(found.affine[:, 3], source.affine[:, 3], atol=1e-4)
    np.testing.assert_allclose(np.squeeze(found.dataobj), np.squeeze(source.dataobj), atol=2e-3)
    if suffix != ".mgh":
        assert found.header.get_intent() == ("t test", (12,), "contrast")
        assert found.shape == source.shape


@pytest.mark.parametrize("suffix", [".nrrd", ".mha"])
@pytest.mark.parametrize("extra", [(), (4,), (1, 3)])
def test_itk_reads_ours_and_we_read_its(comm, tmp_path, suffix, extra):
    sitk = pytest.importorskip("SimpleITK")
    data, path = noise((9, 7, 6, *extra)), tmp_path / f"ours{suffix}"
    save(comm, path, data, Geometry((9, 7, 6), oblique()), Metadata(extra))
    theirs = sitk.ReadImage(path)
    series = theirs.GetDimension() == 4
    found = sitk.GetArrayFromImage(theirs)
    found = found.T if series or not extra else found.transpose(2, 1, 0, 3)
    np.testing.assert_array_equal(found, np.squeeze(data))
    corner = theirs.TransformIndexToPhysicalPoint((8, 6, 5) + (0,) * series)
    np.testing.assert_allclose(corner[:3], (LPS @ oblique() @ [8, 6, 5, 1])[:3])
    for key in theirs.GetMetaDataKeys():
        theirs.EraseMetaData(key)
    sitk.WriteImage(theirs, path, useCompression=True)
    image = open_image(path, comm)
    np.testing.assert_array_equal(frames_of(comm, image), data.T.reshape(-1, 6, 7, 9))
    np.testing.assert_allclose(image.geometry.affine, oblique(), atol=1e-6)


@pytest.mark.filterwarnings("ignore:datetime.datetime.utcnow")  # in pynrrd's writer
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("axis", [0, 2, 3])
def test_nrrd_in_ras_micrometres_with_a_list_on_any_axis(comm, tmp_path, encoding, axis):
    data, directions = noise((9, 7, 6, 2)), (1e3 * oblique()[:3, :3].T).tolist()
    kinds = ["space"] * 3
    directions.insert(axis, [np.nan] * 3), kinds.insert(axis, "list")
    fields = {"space": "right-anterior-superior", "space units": ["microns"] * 3, "kinds": kinds}
    fields |= {"space directions": np.array(directions), "space origin": 1e3 * oblique()[:3, 3]}
    nrrd.write(
        str(tmp_path / "a.nhdr"), np.moveaxis(data, 3, axis), fields | {"encoding": encoding}
    )
    image = open_image(tmp_path / "a.nhdr", comm)
    np.testing.assert_array_equal(frames_of(comm, image), data.T)
    np.testing.assert_allclose(image.geometry.affine, oblique())


@pytest.mark.parametrize(
    ("axes", "how"),
    [
        ("ZCYX", {"imagej": True}),
        ("TYX", {"imagej": True}),
        ("ZYXS", {"imagej": True, "photometric": "rgb"}),
        ("ZTCYX", {"ome": True, "photometric": "minisblack"}),
        ("CYX", {"ome": True, "photometric": "minisblack"}),
    ],
)
def test_a_tiff_keeps_its_axes_and_style(comm, tmp_path, axes, how):
    data = noise([{"Z": 5, "T": 2, "Y": 7, "X": 9}.get(axis, 3) for axis in axes], "u1")
    sizes = {"unit": "um"} if "imagej" in how else {"PhysicalSizeX": 0.5, "PhysicalSizeZ": 2}
    tifffile.imwrite(
        tmp_path / "a.tif", data, resolution=(2, 2), metadata={"axes": axes} | sizes, **how
    )
    assert copy(comm, tmp_path / "a.tif", tmp_path / "b.tif").geometry.spacing[-1] == 5e-4
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.series[0].axes, file.is_ome) == (axes, "ome" in how)
        np.testing.assert_array_equal(file.asarray(), data, strict=True)
    assert bool(copy(comm, tmp_path / "a.tif", tmp_path / "b.nii").colour) == ("S" in axes)


def test_nifti_states_a_stacks_true_voxel_sizes(comm, tmp_path):
    save(comm, tmp_path / "a.tif", CELLS[..., 0, 0], MICRONS, Metadata())
    assert not copy(comm, tmp_path / "a.tif", tmp_path / "a.nii").notices
    header = nibabel.load(tmp_path / "a.nii").header
    assert header.get_zooms() == pytest.approx((0.5, 0.6, 2)) and header["xyzt_units"] & 7 == 3


def test_what_calls_itself_a_label_map_is_never_mixed(comm, tmp_path):
    source = nifti(noise((8, 8, 8)) // 60 * 10)
    source.header.set_intent("label")
    image = open_image(source, comm)
    shift = chain(comm, Matrix(oblique((1, 1, 1), (0, 0, 0), (0.4, 0, 0))))
    writers.write(tmp_path / "a.zarr", carried(shift, image, image.geometry))
    assert set(frames_of(comm, open_image(tmp_path / "a.zarr", comm)).flat) == {0, 10}
    level = open_image(tmp_path / "a.zarr/1", comm).geometry
    assert level.same_grid(image.geometry.resized((8, 4, 4)))


def test_integers_give_way_to_a_fill_that_they_cannot_hold(comm, tmp_path):
    image = open_image(noise((5, 6), "u1"), comm)
    types = [carried(chain(comm), image, image.geometry, fill=f).dtype for f in (9, -1, np.nan)]
    assert types == ["u1", "f4", "f4"]
    with pytest.raises(InputError, match="over 32 bits"):
        copy(comm, np.full((3, 4, 5), 2**40), tmp_path / "a.mgz", labels=True)


@mpi
@pytest.mark.parametrize(("version", "labels"), [("0.4", False), ("0.5", True)])
def test_the_pyramid_of_an_ome_zarr(comm, shared_tmp, small_parts, version, labels):
    data = noise((24, 20, 8), "u2") // 40
    geometry = Geometry(data.shape, LPS @ np.diag([1e-3, 1e-3, 2e-3, 1]), unit=1e-3)
    image = content.Content(comm, geometry, data.dtype, lambda _, box: 100 * data.T[box])
    image = replace(image, labels=labels, metadata=Metadata(native={"zarr": {"version": version}}))
    for _ in range(2):  # The second replaces the first.
        writers.write(path := shared_tmp / "a.ome.zarr", image)
    attributes = json.loads((path / ("zarr.json" if labels else ".zattrs")).read_text())
    (scales,) = (attributes["attributes"]["ome"] if labels else attributes)["multiscales"]
    assert scales["axes"][0] == {"name": "z", "type": "space", "unit": "micrometer"}
    placed = [
        [step[step["type"]] for step in d["coordinateTransformations"]] for d in scales["datasets"]
    ]
    assert placed[1:3] == [[[2, 2, 2], [0, 0.5, 0.5]], [[4, 4, 4], [1, 1.5, 1.5]]]
    spec = {"driver": "zarr3" if labels else "zarr", "kvstore": f"file://{path}/1"}
    level = tensorstore.open(spec).result().read().result()
    cells = 100 * data.T.reshape(8, 10, 2, 12, 2).transpose(0, 1, 3, 2, 4).reshape(8, 10, 12, 4)
    if labels:
        votes = (cells[..., None] == cells[..., None, :]).sum(-1).max(-1)
        np.testing.assert_array_equal((cells == level[..., None]).sum(-1), votes)
    else:
        np.testing.assert_array_equal(level, cells.mean(-1))
    assert [entry.name for entry in shared_tmp.iterdir()] == ["a.ome.zarr"]


@mpi
def test_a_full_disk_on_one_rank_leaves_the_old_store(comm, shared_tmp, small_parts):
    data, path = noise((16, 16, 16), "f4"), shared_tmp / "a.zarr"
    save(comm, path, data, Geometry(data.shape), Metadata())
    size = 1000 if comm.rank == comm.size - 1 else 2**40
    with pytest.raises(ClaireError, match="a.zarr: cannot be written"), disk_full_after(size):
        save(comm, path, 2 * data, Geometry(data.shape), Metadata())
    comm.Barrier()
    assert list(shared_tmp.iterdir()) == [path]
    np.testing.assert_array_equal(frames_of(comm, open_image(path, comm))[0], data.T)


@mpi
def test_a_packed_file_is_unpacked_once(comm, shared_tmp, small_parts, monkeypatch):
    starts, unpacked = [], packed._unpacked
    monkeypatch.setattr(packed, "_unpacked", lambda *how: starts.append(how) or unpacked(*how))
    data = noise(MOVING.file_shape)
    on_first(comm, lambda: nifti(data, MOVING.affine).to_filename(shared_tmp / "a.nii.gz"))
    image = open_image(shared_tmp / "a.nii.gz", comm)
    writers.as_array(carried(bent(comm), image, FIXED))
    np.testing.assert_array_equal(frames_of(comm, image)[0], data.T)
    assert len(starts) == (comm.rank == 0)


def test_without_room_for_what_was_unpacked_it_is_unpacked_again(comm, tmp_path):
    data = noise((20, 20, 9, 2))
    nifti(data).to_filename(tmp_path / "a.nii.gz")
    image = open_image(tmp_path / "a.nii.gz", comm)
    with disk_full_after(2000):
        for _ in range(2):
            np.testing.assert_array_equal(frames_of(comm, image), data.T)


@pytest.mark.parametrize("suffix", [".nii", ".zarr"])
def test_memory_does_not_follow_the_volume(comm, tmp_path, monkeypatch, suffix):
    for module, name in (
        (content, "SLAB"),
        (warping, "TILE"),
        (sampling, "CROP"),
        (pyramids, "_BOX"),
    ):
        monkeypatch.setattr(module, f"{name}_VOXELS", 2**15)
    monkeypatch.setattr(pyramids, "CHUNKS", {3: (32, 32, 32)})
    turn, peaks = chain(comm, Matrix(oblique((1, 1, 1), (2, 3, 10), (0, 0, 0)))), []
    for n in 8, 40, 80:  # The first run pays for the imports.
        nifti(np.zeros((n, n, n), "f4"), np.eye(4)).to_filename(tmp_path / "a.nii")
        image = open_image(tmp_path / "a.nii", comm)
        tracemalloc.start()
        writers.write(tmp_path / f"b{suffix}", carried(turn, image, image.geometry))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
