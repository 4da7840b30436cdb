"""What we write, read back by other libraries."""

import json
import pickle
import zlib

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from samples import assert_reads, block_of, disk_full_after, layouts, noise, oblique, on_first
from scipy.io import netcdf_file

from claire_mpi.errors import ClaireError, InputError
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.storage import hdf5, streams
from claire_mpi.io.writers import to_nibabel, write_image
from claire_mpi.parallel.layout import Layout

pytestmark = pytest.mark.mpi


def netcdf_array(path):
    with netcdf_file(path, mmap=False) as file:
        return file.variables["data"][:].T


def hdf5_array(path):
    with h5py.File(path, "r") as file:
        return file["data"][()].T


READERS = {
    ".nii": lambda path: np.asarray(nibabel.load(path).dataobj),
    ".nii.gz": lambda path: np.asarray(nibabel.load(path).dataobj),
    ".h5": hdf5_array,
    ".nc": netcdf_array,
    ".npy": np.load,
    ".tif": lambda path: tifffile.imread(path).T,
}


@pytest.mark.parametrize("shape", [(7, 9, 11), (7, 1, 11), (9, 5)])
def test_geometry_maps_indices_to_the_world_and_back(shape):
    geometry = Geometry(shape, oblique(), itk_affine=np.eye(4))
    voxel = np.array([3, 2, 5]) * (np.array([*shape, 1][:3]) > 1)
    index = [*(i for i in voxel[::-1] if i), 1]
    world = oblique() @ [*voxel, 1]
    np.testing.assert_allclose(geometry.to_world @ index, world)
    np.testing.assert_allclose(geometry.to_index @ world, index)
    assert Geometry.from_dict(json.loads(json.dumps(geometry.to_dict()))) == geometry
    assert pickle.loads(pickle.dumps(geometry)) == geometry != Geometry(shape, oblique())


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "i8"])
def test_volumes_and_series_on_any_layout(comm, shared_tmp, suffix, dtype):
    data, geometry = noise((7, 9, 11, 2), dtype), Geometry((7, 9, 11), oblique())
    for number, layout in enumerate(layouts(comm, geometry.shape)):
        path = shared_tmp / f"one{number}{suffix}"
        write_image(path, layout, block_of(layout, data[..., 0]), geometry)
        np.testing.assert_array_equal(READERS[suffix](path), data[..., 0])
    path = shared_tmp / f"series{suffix}"
    write_image(path, layout, (block_of(layout, data[..., t]) for t in range(2)), geometry)
    np.testing.assert_array_equal(READERS[suffix](path), data)
    affine = None if suffix in (".npy", ".tif") else oblique()
    assert assert_reads(comm, path, data[..., 1], affine, frame=1).frames == 2


def test_gzip_is_one_member_and_the_same_each_time(comm, shared_tmp):
    data, geometry = noise((70, 90, 110), "f4").round(), Geometry((70, 90, 110), oblique())
    layout = Layout(comm, geometry.shape)
    for name in ("a.nii.gz", "b.nii.gz", "c.nii"):
        write_image(shared_tmp / name, layout, block_of(layout, data), geometry)
    packed, unpacker = (shared_tmp / "a.nii.gz").read_bytes(), zlib.decompressobj(31)
    assert unpacker.decompress(packed) == (shared_tmp / "c.nii").read_bytes()
    assert unpacker.eof and not unpacker.unused_data and len(packed) < data.nbytes / 2
    assert packed == (shared_tmp / "b.nii.gz").read_bytes()


def test_checksums_combine_past_four_gigabytes():
    joined = 7
    for _ in range(5):
        joined = streams._combined(joined, 0, 2**30)
    assert streams._combined(7, 0, 5 * 2**30) == joined


def test_a_long_axis_gives_nifti2(comm, shared_tmp):
    data, geometry = noise((40000, 4), "u1"), Geometry((40000, 4))
    layout, path = Layout(comm, geometry.shape), shared_tmp / "long.nii.gz"
    write_image(path, layout, block_of(layout, data), geometry)
    assert isinstance(nibabel.load(path), nibabel.Nifti2Image)
    assert_reads(comm, path, data)


@pytest.mark.parametrize("shape", [(7, 9, 11), (7, 1, 11), (7, 9), (7, 9, 1, 3), (7, 9, 4, 2)])
def test_nibabel_images_equal_the_files(comm, shared_tmp, shape):
    data, geometry = noise(shape), Geometry(shape[:3], oblique(), unit=1e-3, space=4)
    layout = Layout(comm, geometry.shape)
    frames = [block_of(layout, f.T) for f in (data.T if len(shape) > 3 else [data.T])]
    write_image(shared_tmp / "a.nii", layout, frames, geometry)
    for image in to_nibabel(layout, frames, geometry), nibabel.load(shared_tmp / "a.nii"):
        np.testing.assert_array_equal(image.dataobj, data, strict=True)
        np.testing.assert_allclose(image.affine[:3], 1e3 * oblique()[:3], rtol=1e-6)
        assert image.header.get_xyzt_units()[0] == "micron" and image.header["sform_code"] == 4


def test_integers_are_rounded_and_clipped(comm, shared_tmp):
    data, geometry = np.float32([[-3, 0.6], [254.4, 3e9]]), Geometry((2, 2))
    layout = Layout(comm, geometry.shape)
    for dtype, expected in ("u1", [[0, 1], [254, 255]]), ("i4", [[-3, 1], [254, 2**31 - 128]]):
        write_image(shared_tmp / f"{dtype}.nii", layout, block_of(layout, data), geometry, dtype)
        assert READERS[".nii"](shared_tmp / f"{dtype}.nii").tolist() == expected


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_pictures(comm, shared_tmp, suffix):
    geometry = Geometry((9, 7), LPS, "picture")
    layout, colour, deep = Layout(comm, (7, 9)), noise((7, 9, 3), "u1"), noise((7, 9), "u2") * 500
    frames = [colour[..., c][layout.slices] for c in range(3)]
    write_image(shared_tmp / f"colour{suffix}", layout, frames, geometry)
    write_image(shared_tmp / f"deep{suffix}", layout, deep[layout.slices], geometry)
    for name, expected in ("colour", colour), ("deep", deep):
        with Image.open(shared_tmp / f"{name}{suffix}") as picture:
            np.testing.assert_array_equal(picture, expected)
    assert_reads(comm, shared_tmp / f"colour{suffix}", colour[..., 2].T, LPS, channel=2)


@pytest.mark.parametrize(
    ("name", "shape", "cause"),
    [
        ("a.png", (4, 5), "cannot hold these"),
        ("a.png", (4, 5, 6), "volume"),
        ("a", (4, 5), "end in"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(comm, shared_tmp, name, shape, cause):
    layout = Layout(comm, shape[::-1])
    with pytest.raises(InputError, match=cause):
        write_image(shared_tmp / name, layout, np.full(layout.local_shape, 0.5), Geometry(shape))
    comm.Barrier()
    assert not list(shared_tmp.iterdir())


def test_hdf5_is_read_back_on_other_layouts(comm, shared_tmp):
    whole, path = noise((3, 7, 9, 11), "f4"), shared_tmp / "a.h5"
    for source in layouts(comm, whole.shape[1:]):
        datasets = {"group/field": (source, whole[:, *source.slices]), "small": np.eye(2)}
        hdf5.write_file(path, comm, datasets, {"version": 1, "text": "ü" * 70000})
        with hdf5.open_file(path) as file:
            np.testing.assert_array_equal(file["group/field"], whole)
        for target in layouts(comm, whole.shape[1:]):
            block = hdf5.read_block(path, "group/field", target, "f8")
            np.testing.assert_array_equal(block, whole[:, *target.slices])
    values, shapes = hdf5.read_contents(path, comm, ["small"])
    assert shapes == {"group/field": whole.shape, "small": (2, 2)}
    assert (values["version"], values["text"], values["small"].sum()) == (1, "ü" * 70000, 2)
    with pytest.raises(InputError, match="a.h5: has no dataset other"):
        hdf5.read_block(path, "other", source)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.h5", "a.tif", "checkpoint"])
@pytest.mark.parametrize("who", [0, -1])
def test_a_full_disk_on_one_rank_stops_all_and_keeps_the_old_file(comm, shared_tmp, name, who):
    geometry, path = Geometry((60, 60, 60)), shared_tmp / name
    layout = Layout(comm, geometry.shape)
    block = block_of(layout, noise(geometry.shape, "f4"))
    on_first(comm, lambda: path.write_text("old"))
    size = 100 if comm.rank == who % comm.size else 2**40
    with pytest.raises(ClaireError, match=f"{name}: cannot be written"), disk_full_after(size):
        if name == "checkpoint":
            hdf5.write_file(path, comm, {"x": (layout, block)})
        else:
            write_image(path, layout, block, geometry)
    comm.Barrier()
    assert list(shared_tmp.iterdir()) == [path] and path.read_text() == "old"
