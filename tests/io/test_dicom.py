"""DICOM series, against SimpleITK's reading and the makers' own conversions."""

import gzip
import shutil
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import uid
from samples import assert_reads, frames_of, noise, oblique, on_first

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS
from claire_mpi.io.headers import read_header
from claire_mpi.io.images import open_image

DATA = noise((7, 9, 5), "u2")
SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"


def dataset(**values):
    made = pydicom.Dataset()
    for name, value in values.items():
        setattr(made, name, np.round(value, 6).tolist() if isinstance(value, np.ndarray) else value)
    return made


def place(affine, k):
    lps = LPS @ affine
    sizes = np.linalg.norm(lps[:3, :2], axis=0)
    return {
        "ImagePositionPatient": (lps @ [0, 0, k, 1])[:3],
        "ImageOrientationPatient": (lps[:3, :2] / sizes).T.ravel(),
        "PixelSpacing": sizes[::-1],
    }


def save(path, pixels, **values):
    fixed = {"SOPClassUID": uid.CTImageStorage, "SeriesInstanceUID": "2.25.1", "SeriesNumber": 1}
    made = dataset(**fixed | {"PatientName": "Secret^Name", "Modality": "CT"} | values)
    made.set_pixel_data(np.ascontiguousarray(pixels.T), "MONOCHROME2", 12)
    path.parent.mkdir(exist_ok=True, parents=True)
    made.save_as(path, enforce_file_format=True)


def series(folder, affine=None, places=range(5), data=DATA, prefix="IM", **values):
    """Neither the names nor the numbers are in the order of the slices."""
    for n, k in enumerate(places):
        own = place(oblique() if affine is None else affine, k) | {"InstanceNumber": 9 - n}
        own |= {name: value(n) if callable(value) else value for name, value in values.items()}
        save(folder / f"{prefix}{n * 3 % 5}", data[..., n], **own)


@pytest.mark.mpi
def test_a_series_with_a_slope_for_each_slice(comm, shared_tmp):
    folder = shared_tmp / "study" / "series"
    on_first(comm, lambda: series(folder, RescaleSlope=lambda n: n + 0.5, RescaleIntercept=-3))
    for source in shared_tmp, folder / "IM3":
        image = assert_reads(comm, source, DATA * (np.arange(5) + 0.5) - 3, oblique())
        assert not image.notices and image.geometry.itk_affine is None


def test_a_tilted_gantry_is_exact_and_itks_place_is_known(comm, tmp_path):
    sitk = pytest.importorskip("SimpleITK")
    affine = oblique(angles=(15, 0, 0))
    affine[:3, 2] = 0, 0, 2.5
    series(tmp_path, affine, RescaleSlope=1, RescaleIntercept=-1024)
    image = assert_reads(comm, tmp_path, DATA - 1024.0, affine)
    theirs = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(tmp_path))
    corner = LPS @ image.geometry.itk_affine @ [6, 8, 4, 1]
    np.testing.assert_allclose(theirs.TransformIndexToPhysicalPoint((6, 8, 4)), corner[:3], 1e-5)
    assert image.dtype == np.int16


def test_an_enhanced_file_of_two_time_points(comm, tmp_path):
    order = np.random.default_rng(0).permutation(10)
    frames = [
        dataset(
            PlanePositionSequence=[dataset(**place(oblique(), at % 5))],
            FrameContentSequence=[dataset(TemporalPositionIndex=int(at // 5) + 1)],
            PixelValueTransformationSequence=[dataset(RescaleSlope=1 + int(at // 5))],
        )
        for at in order
    ]
    save(tmp_path / "a.dcm", DATA[..., order % 5], PerFrameFunctionalGroupsSequence=frames)
    assert_reads(comm, tmp_path / "a.dcm", 2 * DATA, oblique(), frame=1)
    assert_reads(comm, f"{tmp_path}:time=0", DATA)


@pytest.mark.parametrize(
    "stated",
    [
        lambda t, n: {"InstanceNumber": 5 * t + n, "TriggerTime": 40 * n * (t == 0)},
        lambda t, n: {"InstanceNumber": (t + n) % 3, "TriggerTime": 30 * t},
        lambda t, n: {
            "AcquisitionDate": f"2020010{1 + (t > 0)}",
            "AcquisitionTime": ("235959", "000001.5", "000004")[t],
            "InstanceNumber": (t + n) % 3,
        },
    ],
    ids=["slice times in one volume", "trigger", "acquisition"],
)
def test_the_order_in_time_is_that_of_the_clock_which_runs(comm, tmp_path, stated):
    for t, n in np.ndindex(3, 3):
        rounded = place(oblique(), n + 0.002 * t)
        save(tmp_path / f"{n}{2 - t}", DATA[..., n] + t, **rounded, **stated(t, n))
    expected = [DATA[..., :3].T + t for t in range(3)]
    np.testing.assert_array_equal(frames_of(comm, open_image(tmp_path, comm)), expected)


def test_a_preview_beside_the_slices_is_not_the_image(comm, tmp_path):
    series(tmp_path)
    tifffile.imwrite(tmp_path / "preview.tif", DATA[..., 0])
    assert_reads(comm, tmp_path, DATA, oblique())


def test_uneven_slices_are_resampled_or_refused(comm, tmp_path):
    places = np.array([0, 1, 2, 4, 5])
    series(tmp_path, places=places, data=np.uint16(DATA[..., :1] + 10 * places))
    image = assert_reads(comm, tmp_path, DATA[..., :1] + 10 * np.arange(6), oblique())
    assert "a gap of 5 mm after slice 3" in image.notices[0]
    series(tmp_path, places=[0, 1, 2, 3, 30])
    with pytest.raises(InputError, match="a gap of 67.5 mm after slice 4"):
        read_header(tmp_path)


def test_several_series_are_listed_and_chosen(comm, tmp_path):
    series(tmp_path)
    other = {"SeriesInstanceUID": "2.25.2", "SeriesNumber": 12, "SeriesDescription": "T2 axial"}
    series(tmp_path, data=2 * DATA, prefix="other", **other)
    with pytest.raises(
        InputError, match=r"2 series: series=1 .*series=12 \(CT T2 axial, 5 sl"
    ) as e:
        read_header(tmp_path)
    assert f"{tmp_path.name}:series=1" in str(e.value) and "Secret" not in str(e.value)
    for source in ":series=12", ":series=t2 axial", "/other2":
        assert_reads(comm, f"{tmp_path}{source}", 2 * DATA)


def test_copies_and_a_scout_are_left_out(comm, tmp_path):
    series(tmp_path)
    shutil.copy(tmp_path / "IM1", tmp_path / "IM1 copy")
    save(tmp_path / "scout", DATA[..., 0], **place(np.eye(4), 0))
    spectrum = dataset(SOPClassUID=uid.MRSpectroscopyStorage, Rows=1, Columns=1)
    spectrum.save_as(tmp_path / "spectrum.dcm", implicit_vr=True)
    assert "scout" in assert_reads(comm, tmp_path, DATA, oblique()).notices[0]


def cut(size):
    return lambda folder: (folder / "IM2").write_bytes((folder / "IM2").read_bytes()[:size])


def claim(folder):
    data = pydicom.dcmread(folder / "IM2")
    data.NumberOfFrames = 2**30
    data.save_as(folder / "IM2")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda folder: series(folder, places=[0] * 5), "all its 5 slices lie at the same"),
        (lambda folder: series(folder, places=[0, 0, 1, 1, 2]), "files are missing"),
        (lambda folder: series(folder, np.eye(4), range(3), prefix="b"), "different orientations"),
        (lambda f: series(f, ImagePositionPatient=lambda n: [n % 2 * 9, 0, 20 * n]), "sideways"),
        (lambda folder: series(folder, ImagePositionPatient=None), "state no position"),
        (cut(400), "IM2 is truncated"),
        (cut(-9), "IM2"),
        (claim, "promises"),
    ],
)
def test_what_is_no_volume(comm, tmp_path, spoil, cause):
    series(tmp_path)
    spoil(tmp_path)
    with pytest.raises(InputError, match=cause):
        frames_of(comm, open_image(tmp_path, comm))


@pytest.mark.parametrize("kind", ["RLE", "bigendian", "jp2klossless", "jpeg_ls_lossless"])
def test_encodings(comm, tmp_path, kind):
    shutil.copy(SAMPLES / f"MR_small_{kind}.dcm", tmp_path)
    assert_reads(comm, tmp_path, pydicom.dcmread(SAMPLES / "MR_small.dcm").pixel_array.T)


def test_a_mosaic_is_a_volume(comm, tmp_path):
    with gzip.open(Path(nibabel.__file__).parent / "nicom/tests/data/siemens_dwi_0.dcm.gz") as file:
        data = pydicom.dcmread(file)
    data.PixelData = noise((data.Rows, data.Columns), "u2").tobytes()
    data.save_as(tmp_path / "0.dcm")
    with warnings.catch_warnings(action="ignore"):
        from nibabel.nicom.dicomreaders import mosaic_to_nii

        theirs = mosaic_to_nii(data)
    assert_same_volume(comm, tmp_path, theirs)


def assert_same_volume(comm, source, theirs):
    image = open_image(source, comm)
    ours = nibabel.Nifti1Image(frames_of(comm, image).T, image.geometry.affine)
    ours, theirs = map(nibabel.as_closest_canonical, (ours, theirs))
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=2e-3)
    np.testing.assert_allclose(*(np.squeeze(one.dataobj) for one in (ours, theirs)), 1e-6, 1e-4)


def test_scanners_series_equal_their_conversions(comm, claire_data):
    conversions = sorted(claire_data.glob("dicom/*.nii.gz"))
    for path in conversions:
        assert_same_volume(comm, str(path).removesuffix(".nii.gz"), nibabel.load(path))
    assert conversions
