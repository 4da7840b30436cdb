"""Files as people have them: each gives the clean file's values, or one message."""

import gzip
import struct
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from samples import assert_reads, block_of, nifti, noise, oblique, on_first
from scipy.io import netcdf_file

from claire_mpi.errors import InputError
from claire_mpi.io import images
from claire_mpi.io.geometry import LPS
from claire_mpi.io.images import open_image
from claire_mpi.io.sources import files_of
from claire_mpi.parallel.layout import Layout

DATA = noise()
NIBABEL_DATA = Path(nibabel.__file__).parent / "tests" / "data"
mpi = pytest.mark.mpi


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(images, "_STREAM_VOXELS", 200)


@pytest.fixture
def made(comm, shared_tmp):
    """`made(name, function)`: the path of a file that `function(path)` has written on rank 0."""

    def make(name, function):
        on_first(comm, lambda: function(shared_tmp / name))
        return shared_tmp / name

    return make


def raw_nifti(data=DATA, order="<", pack=bytes, **fields):
    """Writes NIfTI-1 with any fields, also such as nibabel would mend."""

    def write(path):
        header = nifti(data).header.as_byteswapped(order)
        for name, value in ({"vox_offset": 352} | fields).items():
            header[name] = value
        voxels = data.astype(data.dtype.newbyteorder(order)).tobytes("F")
        path.write_bytes(pack(header.binaryblock + bytes(4) + voxels))

    return write


def by_itk(path):
    sitk = pytest.importorskip("SimpleITK")
    nifti(DATA).to_filename(path.with_suffix(".nii"))
    sitk.WriteImage(sitk.ReadImage(path.with_suffix(".nii")), path, "z" in path.stem)


def in_units(unit, scale):
    image = nifti(DATA, np.diag([scale, scale, scale, 1]) @ oblique())
    image.header.set_xyzt_units(unit)
    return image.to_filename


def upper_case_pair(path):
    nifti(DATA, kind=nibabel.Nifti1Pair).to_filename(path.with_name("x.hdr"))
    for suffix in (".hdr", ".img"):
        path.with_name("x" + suffix).rename(path.with_suffix(suffix.upper()))


def hdf5_file(**datasets):
    def write(path):
        with h5py.File(path, "w") as file:
            for name, data in datasets.items():
                file.create_dataset(name, data=data.T, compression="gzip")

    return write


def original_netcdf(path):
    with netcdf_file(path, "w", version=2) as file:
        for name, n in zip("xyz", DATA.T.shape, strict=True):
            file.createDimension(name, n)
        file.createVariable("data", "f8", tuple("xyz"))[:] = DATA.T
        setattr(file, "CDF-5 mode", 0)


def two_members(data):
    return gzip.compress(data[:700]) + gzip.compress(data[700:])


PLACED = {
    "a.nii": nifti(DATA).to_filename,
    "a b 'ü$(x) 脳.nii.gz": nifti(DATA).to_filename,
    "A.NII.GZ": raw_nifti(pack=gzip.compress),
    "not packed.nii.gz": raw_nifti(),
    "packed.nii": raw_nifti(pack=gzip.compress),
    "two members.nii.gz": raw_nifti(pack=two_members),
    "a.nii.bz2": nifti(DATA).to_filename,
    "no suffix": raw_nifti(),
    "big-endian.nii": raw_nifti(order=">"),
    "no offset.nii": raw_nifti(vox_offset=0),
    "scaled.nii": raw_nifti(2 * DATA - 10, scl_slope=0.5, scl_inter=5),
    "zero slope.nii": raw_nifti(scl_slope=0, scl_inter=5),
    "qform.nii": raw_nifti(sform_code=0, srow_x=0),
    "sform.nii": raw_nifti(qform_code=0, pixdim=0),
    "five axes.nii": nifti(DATA[..., None, None]).to_filename,
    "metres.nii": in_units("meter", 1e-3),
    "microns.nii": in_units("micron", 1e3),
    "two.nii.gz": nifti(DATA, kind=nibabel.Nifti2Image).to_filename,
    "pair.hdr": nifti(DATA, kind=nibabel.Nifti1Pair).to_filename,
    "pair.img.gz": nifti(DATA, kind=nibabel.Nifti2Pair).to_filename,
    "PAIR.IMG": upper_case_pair,
    "spm.img": nibabel.Spm2AnalyzeImage(DATA, oblique()).to_filename,
    "a.mgz": nibabel.MGHImage(DATA, oblique()).to_filename,
    "A.MGH": nibabel.MGHImage(DATA, oblique()).to_filename,
} | dict.fromkeys(("a.nrrd", "z.nrrd", "a.nhdr", "a.mha", "z.mhd"), by_itk)

UNPLACED = {
    "a.h5": hdf5_file(volume=DATA, times=np.arange(3)),
    "claire.nc": original_netcdf,
    "a.npy": lambda path: np.save(path, DATA),
    "analyze.hdr": nibabel.AnalyzeImage(DATA, None).to_filename,
    "stack.tif": lambda path: tifffile.imwrite(path, DATA.T, compression="zlib", byteorder=">"),
    "imagej.tif": lambda path: tifffile.imwrite(path, np.uint8(DATA.T), imagej=True, truncate=True),
    "pages.tif": lambda path: [tifffile.imwrite(path, page, append=True) for page in DATA.T],
    "lzw.TIFF": lambda path: (pages := [Image.fromarray(p) for p in np.uint8(DATA.T)])[0].save(
        path, save_all=True, append_images=pages[1:], compression="tiff_lzw"
    ),
}


@mpi
@pytest.mark.parametrize("name", PLACED | UNPLACED)
def test_volumes(comm, made, name):
    if PLACED.get(name) is by_itk:
        pytest.importorskip("SimpleITK")
    path = made(name, (PLACED | UNPLACED)[name])
    image = assert_reads(comm, path, DATA, oblique() if name in PLACED else None)
    layout = Layout(comm, image.geometry.shape)
    np.testing.assert_array_equal(image.read_labels(layout), block_of(layout, DATA))
    assert image.frames == 1 and bool(image.notices) == (name == "analyze.hdr")


@mpi
def test_images_in_memory(comm, made):
    data = DATA.astype(np.float32, order="F")
    data[3, 3, 3] = np.nan
    expected = data.copy()
    expected[3, 3, 3] = (data[2, 3, 3] + data[4, 3, 3]) / 2
    assert assert_reads(comm, data, expected, np.eye(4)).geometry.kind == "array"
    assert_reads(comm, nifti(data), expected, oblique())
    assert np.isnan(data[3, 3, 3]), "the caller's array was changed"
    assert_reads(comm, DATA[:, :, 0] > 50, DATA[:, :, 0] > 50)
    path = made("scaled.nii", PLACED["scaled.nii"])
    loaded = nibabel.load(path)
    assert_reads(comm, loaded, DATA, oblique())
    assert files_of(loaded) == [str(path)]
    loaded.affine[0, 3] += 5
    assert_reads(comm, loaded, DATA, loaded.affine)
    assert_reads(comm, nibabel.Nifti1Image.from_bytes(path.read_bytes()), DATA, oblique())
    with pytest.raises(InputError, match="fixed: expected a path"):
        open_image(None, comm, "fixed")


@mpi
def test_frames_in_any_order(comm, made):
    series = noise((7, 9, 4, 3))
    hyperstack = {"imagej": True, "metadata": {"axes": "ZCYX"}}
    sources = (
        series,
        made("a.nii.gz", nifti(series).to_filename),
        made("vector.nii", nifti(series[:, :, :, None]).to_filename),
        f"{made('a.h5', hdf5_file(a=series, b=DATA))}:/a",
        made(
            "a.tif", lambda p: tifffile.imwrite(p, np.uint8(series.T).swapaxes(0, 1), **hyperstack)
        ),
    )
    for source in sources:
        image = open_image(source, comm)
        layout = Layout(comm, image.geometry.shape)
        assert image.frames == 3
        for frame in (1, 2, 0, 0):
            expected = block_of(layout, series[..., frame])
            np.testing.assert_array_equal(image.read(layout, frame=frame), expected)


@mpi
@pytest.mark.parametrize("shape", [(7, 9), (7, 9, 1), (7, 1, 9), (1, 7, 9, 1), (2, 2, 2)])
def test_thin_and_tiny_volumes(comm, made, shape):
    image = assert_reads(comm, made("a.nii.gz", nifti(noise(shape)).to_filename), noise(shape))
    assert image.geometry.file_shape == shape[:3]


@mpi
@pytest.mark.parametrize(
    ("fields", "affine", "notice"),
    [
        ({"qoffset_x": 50}, oblique(), "disagree"),
        ({"srow_x": 0}, oblique(), "qform is used"),
        ({"qform_code": 0, "sform_code": 0}, np.diag([0.8, 1.1, 2.5, 1]), "neither"),
    ],
)
def test_suspect_headers_give_a_warning(comm, made, fields, affine, notice):
    (told,) = assert_reads(comm, made("a.nii", raw_nifti(**fields)), DATA, affine).notices
    assert "a.nii" in told and notice in told


@mpi
@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("mode", ["L", "I;16", "1", "P", "LA", "RGB", "RGBA"])
def test_pictures(comm, made, mode, suffix):
    colour = Image.fromarray(noise((9, 7, 3), "u1") * 2)
    picture = Image.fromarray(noise((9, 7), "u2") * 500) if mode == "I;16" else colour.convert(mode)
    expected = np.array(picture if mode in ("I;16", "1") else picture.convert("RGB").convert("F"))
    if mode == "1":
        expected = expected * (255 if suffix == ".png" else 1)
    if mode.endswith("A"):
        picture.putpixel((0, 0), (200, 200, 200, 0)[-len(mode) :])
        expected[0, 0] = 0
    image = assert_reads(comm, made("a" + suffix, picture.save), expected.T, LPS, atol=1e-3)
    assert image.colour == 3 * (mode in ("P", "RGB", "RGBA"))
    assert (image.geometry.kind, image.dtype) == ("picture", "u2" if mode == "I;16" else "u1")
    layout = Layout(comm, (9, 7))
    if mode == "P":
        np.testing.assert_array_equal(image.read_labels(layout), np.array(picture)[layout.slices])
    elif image.colour:
        with pytest.raises(InputError, match="not colours"):
            image.read_labels(layout)


@mpi
def test_colour_volumes(comm, made):
    colours = noise((7, 9, 4, 3), "u1")
    packed = colours.view([(name, "u1") for name in "RGB"])[..., 0]
    for source in made("a.nii.gz", nifti(packed).to_filename), nifti(packed):
        assert_reads(comm, source, colours[..., 1], channel=1)


@mpi
@pytest.mark.parametrize("suffix", [".nc", ".h5"])
def test_packed_values_with_a_fill_value(comm, made, suffix):
    packed, expected = DATA.copy(), 0.5 * DATA + 3
    packed[:3], expected[:3] = -32767, expected[3:].min()
    attributes = {"scale_factor": 0.5, "add_offset": 3.0, "_FillValue": np.int16(-32767)}

    def write(path):
        if suffix == ".h5":
            with h5py.File(path, "w") as file:
                data = file.create_dataset("data", data=packed.T[..., None])
                data.attrs.update(attributes)
                file.create_dataset("z", data=np.arange(len(data))).make_scale()
                data.dims[0].attach_scale(file["z"])  # as netCDF-4 does
            return
        with netcdf_file(path, "w") as file:
            for name, n in zip("xyz", packed.T.shape, strict=True):
                file.createDimension(name, n)
            variable = file.createVariable("data", "h", tuple("xyz"))
            variable[:] = packed.T
            for name, value in attributes.items():
                setattr(variable, name, value)

    assert_reads(comm, made("packed" + suffix, write), expected)


def test_the_voxel_sizes_of_ome_tiff(comm, tmp_path):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2000}
    metadata = {"axes": "ZYX", "PhysicalSizeXUnit": "µm", "PhysicalSizeZUnit": "nm", **sizes}
    tifffile.imwrite(tmp_path / "a.ome.tif", DATA.T, metadata=metadata)
    spacing = assert_reads(comm, tmp_path / "a.ome.tif", DATA).geometry.spacing
    assert spacing == pytest.approx((2e-3, 2.5e-4, 5e-4))


@mpi
def test_nan_and_infinity_are_mended(comm):
    clean = np.sum(np.indices((7, 9, 11)), axis=0) + 100.0
    data, expected = clean.copy(), clean.copy()
    data[3, 2, 1], data[5, 5, 5], data[2, 2, 2], data[:, :, -1] = np.inf, -3e38, 1e300, np.nan
    expected[:, :, -1] = 100
    assert assert_reads(comm, data, expected).notices == [
        "the image: 66 voxels were NaN or infinite, and were filled in, with 100 in patches"
    ]
    expected[:, :, -1] = 0
    assert_reads(comm, data, expected, missing=0)
    with pytest.raises(InputError, match="every voxel"):
        assert_reads(comm, np.nan * clean, clean)


@mpi
@pytest.mark.parametrize(
    ("dtype", "base"), [("u4", 2**31), ("i8", 2**60), ("f8", 2**40), ("f4", 0)]
)
def test_labels_are_exact(comm, made, dtype, base):
    labels = DATA.astype(np.int64) + base
    image = open_image(made("a.nii.gz", nifti(labels.astype(dtype)).to_filename), comm)
    layout = Layout(comm, image.geometry.shape)
    block = image.read_labels(layout)
    assert block.dtype.kind in "iu" and block.tolist() == block_of(layout, labels).tolist()


@mpi
@pytest.mark.parametrize("value", [0.5, np.inf, 1e30])
def test_one_fraction_is_no_label(comm, value):
    data = np.float32(DATA)
    data[-1, -1, -1] = value
    with pytest.raises(InputError, match="not a label map"):
        open_image(data, comm).read_labels(Layout(comm, data.T.shape))


def cut(write, share=0.7):
    def truncated(path):
        write(path)
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])

    return truncated


def content(data):
    return lambda path: path.write_bytes(data)


def huge_png(path):
    chunk = b"IHDR" + struct.pack(">IIBBBBB", 90000, 90000, 8, 0, 0, 0, 0)
    chunk = struct.pack(">I", 13) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + chunk + b"\0\0\0\0IDAT\0\0\0\0")


def unwritten_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (4000, 4000, 4000), "f4", chunks=True)


PICTURE = Image.fromarray(noise((90, 70), "u1"))
HUGE_NRRD = b"NRRD0004\ntype: float\ndimension: 3\nsizes: 4000 4000 4000\nencoding: raw\n"
UNUSABLE = {
    "missing.nii": (lambda path: path.with_name("mising.nii").touch(), "did you mean mising.nii"),
    "empty.nii": (content(b""), "empty"),
    "dicom": (Path.mkdir, "folder without DICOM.*empty"),
    "IM0001": (content(bytes(128) + b"DICM"), "ends before its pixels"),
    "text.nii.gz": (content(b"<html>not found</html>"), "no NIfTI header"),
    "pointer.nii.gz": (content(b"version https://git-lfs.github.com/spec/v1"), "git lfs pull"),
    "notes.txt": (content(b"Hello"), "not an image"),
    "alone.hdr": (raw_nifti(), "alone.img, is missing"),
    "cut.nii": (cut(raw_nifti()), "truncated"),
    "cut header.nii": (cut(raw_nifti(), 0.1), "truncated"),
    "cut.nii.gz": (cut(raw_nifti(pack=gzip.compress)), "truncated"),
    "cut end.nii.gz": (cut(raw_nifti(pack=gzip.compress), 0.999), "truncated"),
    "short.nii.gz": (raw_nifti(pack=lambda data: gzip.compress(data[:-1])), "truncated"),
    "checksum.nii.gz": (raw_nifti(pack=lambda d: gzip.compress(d)[:-8] + bytes(8)), "damaged"),
    "cut.mgz": (cut(PLACED["a.mgz"]), "truncated"),
    "cut.h5": (cut(UNPLACED["a.h5"]), "truncated"),
    "cut.nc": (cut(original_netcdf), "truncated"),
    "cut.npy": (cut(UNPLACED["a.npy"]), "truncated"),
    "cut.tif": (cut(UNPLACED["stack.tif"]), "truncated"),
    "cut pages.tif": (cut(UNPLACED["pages.tif"]), "truncated"),
    "cut lzw.tif": (cut(UNPLACED["lzw.TIFF"]), "truncated"),
    "cut.png": (cut(PICTURE.save), "truncated"),
    "cut.jpg": (cut(PICTURE.save), "truncated"),
    "cut.nrrd": (cut(by_itk), "truncated"),
    "cut.mha": (cut(by_itk), "truncated"),
    "cut z.mha": (cut(by_itk), "truncated"),
    "absurd.nii": (raw_nifti(dim=[3, *[32767] * 7]), "the limit"),
    "huge.nii.gz": (raw_nifti(dim=[3, *[4000] * 7], pack=gzip.compress), "promises"),
    "long.nii": (raw_nifti(dim=[7, 7, 9, 11, *[32767] * 4]), "promises"),
    "huge.png": (huge_png, "the limit"),
    "huge.h5": (unwritten_hdf5, "none was ever written"),
    "huge.nrrd": (content(HUGE_NRRD + b"endian: little\n\n1234"), "promises"),
    "negative.nii": (raw_nifti(dim=[3, 7, -9, -11, 1, 1, 1, 1]), "no voxels"),
    "line.nii": (raw_nifti(noise((9, 1, 1))), "not a 2D or 3D image"),
    "complex.nii": (raw_nifti(DATA * 1j), "complex"),
    "type.nii": (raw_nifti(datatype=77), "data type"),
    "singular.nii": (raw_nifti(srow_x=0, qform_code=0), "singular"),
    "nan.nii": (raw_nifti(srow_x=np.nan, qoffset_x=np.nan), "not finite"),
    "two.h5": (hdf5_file(a=DATA, b=DATA), "two.h5:/a, two.h5:/b"),
    "words.npy": (lambda path: np.save(path, DATA.astype(str)), "not real numbers"),
}


@mpi
@pytest.mark.parametrize("name", UNUSABLE)
def test_unusable_files_give_one_message_on_all_ranks(comm, made, capfd, name):
    if name.endswith((".nrrd", ".mha")):
        pytest.importorskip("SimpleITK")
    write, cause = UNUSABLE[name]
    path = made(name, write)
    capfd.readouterr()
    with pytest.raises(InputError, match=f"{name}: .*{cause}") as caught:
        image = open_image(path, comm)
        image.read(Layout(comm, image.geometry.shape))
    assert "\n" not in str(caught.value) and not capfd.readouterr().err


def sample_files():
    suffixes = (".nii", ".nii.gz", ".mnc", ".mgz", ".HEAD", ".REC", ".hdr", ".dcm", ".v")
    return sorted(file.name for file in NIBABEL_DATA.glob("*") if file.name.endswith(suffixes))


@mpi
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sample_files())
def test_nibabels_own_samples(comm, name):
    path = NIBABEL_DATA / name
    if name.endswith((".hdr", ".dcm", ".v", ".dconn.nii")) or "bad_" in name or "trunc" in name:
        with pytest.raises(InputError, match=name.replace("+", ".")):
            open_image(path, comm)
        return
    theirs = nibabel.load(path)
    data = theirs.get_fdata()
    if data.ndim > 3:
        data = data[-1] if name.endswith(".mnc") else data[..., -1]
    frames = np.prod(theirs.shape) // data.size
    data = np.where(np.isnan(data), 0, data)
    image = assert_reads(comm, path, data, theirs.affine, frame=frames - 1, missing=0)
    assert image.frames == frames


@mpi
def test_a_stream_is_never_whole_on_a_rank(comm, made, monkeypatch):
    monkeypatch.setattr(images, "_STREAM_VOXELS", 2**16)
    data = np.zeros((128, 128, 256), np.float32)
    image = open_image(made("a.nii.gz", nifti(data).to_filename), comm)
    tracemalloc.start()
    image.read(Layout(comm, image.geometry.shape))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes * (1.3 / comm.size + 0.15)


def test_offsets_past_four_gigabytes(comm, tmp_path):
    raw_nifti(np.zeros((2, 2, 2), np.uint8), dim=[4, 100, 100, 20, 30000, 1, 1, 1])(tmp_path / "a")
    with open(tmp_path / "a", "r+b") as file:  # a sparse file
        file.seek(352 + 200_000 * 29999)
        file.write(bytes([7]) * 200_000)
    assert_reads(comm, tmp_path / "a", np.full((100, 100, 20), 7), frame=29999)


def test_headers_are_read_without_mpi(tmp_path, plain_environment):
    raw_nifti()(tmp_path / "a.nii")
    code = "import sys; from claire_mpi.io.headers import read_header as read;"
    code += "print(read(sys.argv[1]).geometry.shape, 'mpi4py.MPI' in sys.modules)"
    command = [sys.executable, "-c", code, tmp_path / "a.nii"]
    assert subprocess.check_output(command, env=plain_environment) == b"(11, 9, 7) False\n"


@pytest.mark.parametrize("sizes", ["spacings: 2 2", "space directions: (2,0) (0,2)"])
@pytest.mark.parametrize("field", ["units", "space units"])
def test_nrrd_units_in_either_field(comm, tmp_path, sizes, field):
    head = "NRRD0004\ntype: uchar\ndimension: 2\nsizes: 2 2\nencoding: raw\n"
    head += f'{sizes}\n{field}: "µm" "µm"'
    (tmp_path / "a.nrrd").write_bytes(f"{head}\n\n1234".encode())
    assert open_image(tmp_path / "a.nrrd", comm).geometry.spacing == (2e-3, 2e-3)
