"""Volumes that share positions, and pixel sizes, as the standard and the makers state them."""

import numpy as np
import pydicom
import pytest
from pydicom import uid
from samples import frames_of, oblique
from test_dicom import DATA, dataset, place, save

from claire_mpi.errors import InputError
from claire_mpi.io.headers import read_header
from claire_mpi.io.images import open_image

FILM = np.array([DATA[..., :3].T + t for t in range(3)])  # t, z, y, x
SCRAMBLED = [((n + k) % 3, k) for k in range(3) for n in range(3)]


def assert_film(comm, source, warned=False):
    image = open_image(source, comm)
    np.testing.assert_array_equal(frames_of(comm, image), FILM)
    np.testing.assert_allclose(image.geometry.affine, oblique(), atol=1e-4)
    assert bool(image.notices) == warned


def add_private(path, group, creator, *elements):
    data = pydicom.dcmread(path)
    for element in elements:
        data.private_block(group, creator, create=True).add_new(*element)
    data.save_as(path)


@pytest.mark.parametrize("kind", ["frame times", "counters", "gradients"])
def test_random_instance_numbers_do_not_mix_volumes(comm, tmp_path, kind):
    for number, (t, k) in enumerate(SCRAMBLED):
        stated = {"DiffusionBValue": 1000.0 * (t > 0), "DiffusionGradientOrientation": np.eye(3)[t]}
        stated = {"FrameReferenceTime": 500 * t} if kind == "frame times" else stated
        path = tmp_path / str(number)
        save(path, FILM[t, k].T, InstanceNumber=number, **place(oblique(), k), **stated)
        if kind == "counters":
            add_private(path, 0x2005, "Philips MR Imaging DD 005", (0x13, "IS", t + 1))
    assert_film(comm, tmp_path, warned=kind == "gradients")


def test_frames_follow_their_dimension_indices(comm, tmp_path):
    frames = [
        dataset(
            PlanePositionSequence=[dataset(**place(oblique(), k))],
            FrameContentSequence=[dataset(DimensionIndexValues=[k + 1, t + 1])],
        )
        for t, k in SCRAMBLED
    ]
    pixels = np.array([FILM[at] for at in SCRAMBLED]).T
    save(tmp_path / "a", pixels, PerFrameFunctionalGroupsSequence=frames)
    assert_film(comm, tmp_path)


@pytest.mark.parametrize("step", ["SpacingBetweenSlices", "SliceThickness"])
def test_gated_frames_follow_their_vectors(comm, tmp_path, step):
    slots, slices = (np.transpose(SCRAMBLED) + 1).tolist()
    stated = {"TimeSlotVector": slots, "SliceVector": slices, step: 2.5}
    stated |= {"FrameIncrementPointer": [0x00540070, 0x00540080], **place(oblique(), 0)}
    save(tmp_path / "a", np.array([FILM[at] for at in SCRAMBLED]).T, **stated)
    assert_film(comm, tmp_path, warned=step == "SliceThickness")


def test_a_grid_of_slices_is_a_volume(comm, tmp_path):
    places = [place(oblique(), k) for k in range(3)]
    listed = [dataset(ImagePositionPatient=one.pop("ImagePositionPatient")) for one in places]
    for t, (a, b, c) in enumerate(FILM):
        stated = {"ImageType": ["ORIGINAL", "VFRAME"], "InstanceNumber": t, **places[0]}
        save(tmp_path / str(t), np.block([[a, b], [c, 0 * c]]).T, **stated)
    with pytest.raises(InputError, match="grid of slices whose layout was removed"):
        read_header(tmp_path)
    for path in tmp_path.iterdir():
        add_private(path, 0x0065, "Image Private Header", (0x50, "DS", 3), (0x51, "SQ", listed))
    assert_film(comm, tmp_path)


REGION = dataset(PhysicalDeltaX=0.03, PhysicalDeltaY=0.04, RegionSpatialFormat=1)
REGION.PhysicalUnitsXDirection = REGION.PhysicalUnitsYDirection = 3
SIZE = [0.4, 0.3]


@pytest.mark.parametrize(
    ("kind", "stated"),
    [
        (uid.ComputedRadiographyImageStorage, {"PixelSpacing": SIZE, "ImagerPixelSpacing": [2, 3]}),
        (uid.XRayAngiographicImageStorage, {"PixelSpacing": SIZE}),
        (uid.RTImageStorage, {"ImagePlanePixelSpacing": SIZE}),
        (uid.SecondaryCaptureImageStorage, {"NominalScannedPixelSpacing": SIZE}),
        (uid.UltrasoundImageStorage, {"SequenceOfUltrasoundRegions": [REGION]}),
        (uid.SecondaryCaptureImageStorage, {}),
    ],
)
def test_pixel_sizes_and_those_of_itk(comm, tmp_path, kind, stated):
    sitk = pytest.importorskip("SimpleITK")
    save(tmp_path / "a.dcm", DATA[..., 0], SOPClassUID=kind, **stated)
    image = open_image(tmp_path, comm)
    np.testing.assert_allclose(image.geometry.spacing, SIZE if stated else 1)
    assert bool(image.notices) == (not stated)
    for_itk = np.abs(np.diag(image.geometry.to_itk @ image.geometry.affine))
    np.testing.assert_allclose(for_itk[:2], sitk.ReadImage(tmp_path / "a.dcm").GetSpacing()[:2])
