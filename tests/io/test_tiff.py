"""TIFF as microscopes and Fiji write it: any axes, samples, units and compression."""

from itertools import permutations

import numpy as np
import pytest
import tifffile
from PIL import Image
from samples import assert_reads, frames_of, noise

from claire_mpi.errors import InputError
from claire_mpi.io.headers import read_header
from claire_mpi.io.images import open_image
from claire_mpi.io.placement import place_like, place_pair

LENGTHS = {"C": 3, "T": 2, "Z": 5, "Y": 7, "X": 6}
WHOLE = noise(tuple(LENGTHS.values()), "u2")
STACK, PLANE = WHOLE[0, 0], WHOLE[0, 0, 0]
ORDERS = [("".join(order) + "YX", True) for order in permutations("CTZ")]
ORDERS += [(order, False) for order in ("TZYXC", "XYZCT", "YXCZT", "CTYXZ")]


@pytest.mark.parametrize("compression", [None, "zstd"])
@pytest.mark.parametrize(("axes", "ome"), ORDERS)
def test_axes_in_any_order(comm, tmp_path, axes, ome, compression):
    data = WHOLE.transpose([list(LENGTHS).index(axis) for axis in axes])
    how = {"ome": ome, "photometric": "minisblack", "compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", data, metadata={"axes": axes}, **how)
    image = open_image(tmp_path / "a.tif", comm)
    assert image.metadata.shape == (2, 3) and not image.notices
    np.testing.assert_array_equal(frames_of(comm, image), WHOLE.reshape(6, *STACK.shape))
    one = open_image(f"{tmp_path}/a.tif:channel=2,time=1", comm)
    np.testing.assert_array_equal(frames_of(comm, one), [WHOLE[2, 1]])


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("count", [2, 4, 6])
def test_samples_that_are_no_colours_are_channels(comm, tmp_path, planar, count):
    planes = noise((count, 7, 9), "u2")
    data = np.moveaxis(planes, 0, -1) if planar == "contig" else planes
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="minisblack", planarconfig=planar)
    image = open_image(tmp_path / "a.tif", comm)
    assert image.metadata.shape == (1, count)
    np.testing.assert_array_equal(frames_of(comm, image), planes)


@pytest.mark.parametrize("mode", ["CMYK", "YCbCr"])
def test_other_colour_spaces(comm, tmp_path, mode):
    colours = noise((7, 9, 3), "u1")
    Image.fromarray(colours).convert(mode).save(tmp_path / "a.tif")
    assert_reads(comm, tmp_path / "a.tif", colours[..., 1].T, atol=3, channel=1)


def imagej(unit, pixel=0.5, **more):
    return {
        "imagej": True,
        "resolution": (1 / pixel, 2 / pixel),
        "metadata": {"unit": unit, **more},
    }


def ome(unit, x):
    sizes = {"PhysicalSizeX": x, "PhysicalSizeY": x / 2}
    return {"ome": True, "metadata": sizes | {f"{name}Unit": unit for name in sizes}}


@pytest.mark.parametrize(
    ("how", "size"),
    [
        (imagej("microns"), 5e-4),
        (imagej("\\u00B5m"), 5e-4),
        (imagej("nanometer", 500), 5e-4),
        (imagej("inch"), 12.7),
        (ome("Å", 5000), 5e-4),
        (ome("m", 5e-7), 5e-4),
        ({"resolution": (2e4, 4e4), "resolutionunit": "centimeter"}, 5e-4),
        ({"resolution": (50800, 101600), "resolutionunit": "inch"}, 5e-4),
        ({"resolution": (300, 300), "resolutionunit": "inch"}, None),
        ({"resolution": (28.3465, 28.3465), "resolutionunit": "centimeter"}, None),
    ],
)
def test_pixel_sizes(tmp_path, how, size):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, **how)
    header = read_header(tmp_path / "a.tif")
    assert header.geometry.spacing == pytest.approx((size / 2, size) if size else (1, 1))
    assert not header.notices


def test_units_by_axis_and_unknown_ones(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **imagej("um", axes="ZYX", spacing=80, zunit="nm"))
    assert read_header(tmp_path / "a.tif").geometry.spacing == pytest.approx((8e-5, 2.5e-4, 5e-4))
    tifffile.imwrite(tmp_path / "a.tif", PLANE, **imagej("cubit"))
    assert "'cubit', is unknown" in read_header(tmp_path / "a.tif").notices[0]


def test_a_2d_image_without_pixel_sizes_goes_with_one_that_has_them(comm, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, **imagej("um"))
    Image.fromarray(PLANE[1:]).save(tmp_path / "b.png")
    Image.fromarray(PLANE).save(tmp_path / "c.png")
    sized, other, alike = (open_image(tmp_path / n, comm) for n in ("a.tif", "b.png", "c.png"))
    place_pair(sized, other)
    assert other.geometry.spacing == sized.geometry.spacing and other.notices
    place_like(sized, alike.geometry, "c.png")
    assert sized.geometry.same_grid(alike.geometry)


def test_nameless_pages_are_slices_unless_a_2d_image_is_wanted(comm, tmp_path):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, STACK, metadata={"axes": "CYX"})
    assert "taken as slices" in assert_reads(comm, path, STACK.T).notices[0]
    assert open_image(path, comm, ndim=2).metadata.shape == (1, 5)
    assert_reads(comm, f"{path}:channel=3", STACK[3].T)
    tifffile.imwrite(path, STACK, metadata={"axes": "CYX", "Channel": {"Name": list("abcde")}})
    assert_reads(comm, f"{path}:channel=D", STACK[3].T)
    with pytest.raises(InputError, match=r"has 5 channels \(a, b.*a.ome.tif:channel=0"):
        open_image(path, comm).require_one_frame()
    with pytest.raises(InputError, match="has no channel f, only 0 to 4: a, b"):
        open_image(f"{path}:channel=f", comm)


def test_several_images_and_their_levels(comm, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(np.tile(PLANE, (4, 4)), subifds=1)
        file.write(np.tile(PLANE, (2, 2)), subfiletype=1)
        file.write(PLANE)
    header = read_header(tmp_path / "a.ome.tif")
    assert "2 images" in header.notices[0] and header.levels[0][0].spacing == (2, 2)
    assert_reads(comm, f"{tmp_path}/a.ome.tif:series=1", PLANE.T)


def test_a_dataset_in_several_files(comm, tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}'
        "</UUID></TiffData>"
        for z in range(5)
    )
    for z, plane in enumerate(STACK):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
            f' UUID="urn:uuid:{z}"><Image><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="6"'
            f' SizeY="7" SizeZ="5" SizeC="1" SizeT="1" PhysicalSizeX="1" PhysicalSizeZ="3">{planes}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", plane, description=xml, metadata=None)
    for source in tmp_path, tmp_path / "2.ome.tif":
        assert assert_reads(comm, source, STACK.T).geometry.spacing == (3e-3, 1e-3, 1e-3)
    (tmp_path / "4.ome.tif").unlink()
    with pytest.raises(InputError, match="planes are missing"):
        open_image(tmp_path / "2.ome.tif", comm)


def test_a_folder_of_slices(comm, tmp_path):
    for number, plane in enumerate(STACK, 8):
        tifffile.imwrite(tmp_path / f"mouse2_z{number}.tif", plane, compression="lzw")
    (tmp_path / "notes.txt").touch()
    assert not assert_reads(comm, tmp_path, STACK.T).notices
    (tmp_path / "mouse2_z10.tif").unlink()
    assert "between the numbers 9 and 11" in read_header(tmp_path).notices[0]
    tifffile.imwrite(tmp_path / "mouse2_z10.tif", PLANE.T)
    with pytest.raises(InputError, match="mouse2_z10.tif has 7 x 6 pixels"):
        assert_reads(comm, tmp_path, STACK.T)
    tifffile.imwrite(tmp_path / "mouse3_z8.tif", PLANE)
    with pytest.raises(InputError, match="count more than slices"):
        read_header(tmp_path)


@pytest.mark.parametrize(
    ("how", "old", "new"),
    [({"ome": True}, '="5"', '="60000000"'), ({"imagej": True}, "slices=5", "slices=60000000")],
)
def test_a_description_that_claims_many_planes(tmp_path, how, old, new):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK, metadata={"axes": "ZYX"}, **how)
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(old, new).encode())
    with pytest.raises(InputError, match="claims 60,000,000 planes, and holds 5"):
        read_header(path)


@pytest.mark.parametrize(
    ("tags", "cause"),
    [({"ImageWidth": 30000, "ImageLength": 30000}, "promises"), ({"Compression": 9}, "JBIG")],
)
def test_tags_that_cannot_be_followed(tmp_path, tags, cause):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, metadata=None, compression="zlib")
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for name, value in tags.items():
            file.pages.first.tags[name].overwrite(value)
    with pytest.raises(InputError, match=cause):
        read_header(tmp_path / "a.tif")


def test_a_folder_of_2d_images_may_be_a_time_lapse(comm, tmp_path):
    for t, planes in enumerate(WHOLE[:, 0].swapaxes(0, 1)):
        tifffile.imwrite(tmp_path / f"t{t}.tif", planes, imagej=True, metadata={"axes": "CYX"})
    image = open_image(tmp_path, comm, ndim=2)
    assert image.metadata.shape == (5, 3)
    np.testing.assert_array_equal(frames_of(comm, image), WHOLE[:, 0].reshape(15, 7, 6))
    assert_reads(comm, f"{tmp_path}:channel=1", WHOLE[1, 0].T)
    assert open_image(f"{tmp_path}:channel=1", comm, ndim=2).metadata.shape == (5,)


def test_an_orientation_that_is_not_followed_is_told_of(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, extratags=[(274, "H", 1, 4)])
    assert "Orientation" in read_header(tmp_path / "a.tif").notices[0]
