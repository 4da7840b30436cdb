"""Images of SimpleITK and ANTsPy, checked by those libraries' own resampling."""

import pickle

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import claire_mpi
from claire_mpi.io import toolkits

values = sitk.GetArrayFromImage


def place(image):
    return [*image.GetSize(), *image.GetOrigin(), *image.GetSpacing(), *image.GetDirection()]


def direction(ndim, seed):
    turn = np.eye(max(ndim, 3))
    vector = np.random.default_rng(seed).normal(size=3) * [ndim > 2, ndim > 2, 1]
    turn[:3, :3] = Rotation.from_rotvec(vector / 5).as_matrix()
    return turn[:ndim, :ndim].ravel().tolist()


def scene(ndim, shift, seed):
    """Spots at fixed places in the world, on an oblique grid of its own."""
    size, spacing = (20 + seed, 18, 16)[:ndim], (1.1, 1.3, 1.4)[:ndim]
    grid = size, (-111.1 - seed, 70.3, -9.7)[:ndim], spacing, direction(ndim, seed)
    points = values(sitk.PhysicalPointSource(sitk.sitkVectorFloat64, *grid)) - shift
    spots = {(-100, 82, 1): 30, (-103, 80, 3): 8, (-97, 85, -1): 6}
    array = sum(np.exp(-((points - c[:ndim]) ** 2).sum(-1) / s) for c, s in spots.items())
    image = sitk.GetImageFromArray(array.astype(np.float32))
    image.CopyInformation(sitk.PhysicalPointSource(sitk.sitkVectorFloat64, *grid))
    return image


@given(
    st.integers(2, 4),
    st.sampled_from([1, 2, 3]),
    st.sampled_from(["u1", "i2", "i8", "f4", "f8"]),
    st.integers(0, 99),
)
def test_an_image_comes_back_as_it_was(ndim, components, dtype, seed):
    vector = components > 1 and ndim < 4
    shape = (3, 4, 5, 6)[:ndim] + (components,) * vector
    random = np.random.default_rng(seed)
    image = sitk.GetImageFromArray(random.integers(0, 99, shape).astype(dtype), vector)
    image.SetOrigin(random.normal(size=ndim) * 100)
    image.SetSpacing(random.uniform(0.1, 3, ndim))
    image.SetDirection(direction(ndim, seed))
    ours = toolkits.adopted(image)
    back = toolkits.restored(ours, toolkits.kind_of(ours), [])
    assert back.GetPixelID() == image.GetPixelID() and np.array_equal(values(back), values(image))
    assert place(back) == pytest.approx(place(image), abs=1e-12)


@pytest.mark.parametrize("ndim", [2, 3])
def test_simpleitk_gets_its_own_kind_on_the_fixed_grid(quick, ndim, capsys):
    fixed, moving = scene(ndim, 0, 1), scene(ndim, 1.5, 2)
    result = claire_mpi.register(fixed, moving, fixed_mask=fixed > -1, **quick)
    result = pickle.loads(pickle.dumps(result))
    warped, field, inside = result.warped(), result.field(), values(fixed) > 0.3
    for image in warped, field, result.jacobian():
        assert place(image) == pytest.approx(place(fixed), abs=1e-10)
    assert values(field)[inside].mean(axis=0) == pytest.approx(1.5, abs=0.15)
    transform = sitk.DisplacementFieldTransform(sitk.Cast(field, sitk.sitkVectorFloat64))
    assert np.abs(values(sitk.Resample(moving, fixed, transform) - warped))[inside].max() < 1e-3

    labels = result.apply(moving > 0.5, labels=True)
    assert labels.GetPixelID() == sitk.sitkUInt8
    expected = sitk.Resample(moving > 0.5, fixed, transform, sitk.sitkNearestNeighbor)
    assert values(labels != expected).sum() <= 1
    assert place(result.apply(fixed, inverse=True)) == pytest.approx(place(moving), abs=1e-10)
    assert "header" not in capsys.readouterr().err
    other = scene(ndim, 0, 3)
    assert place(result.apply(moving, reference=other)) == pytest.approx(place(other), abs=1e-10)


def test_a_colour_image_keeps_its_colour(quick):
    grey = [sitk.Cast(100 * scene(2, shift, 1), sitk.sitkUInt8) for shift in (0, 1.5)]
    fixed, moving = (sitk.Compose(image, image, image * 0) for image in grey)
    warped = claire_mpi.register(fixed, moving, **quick).warped()
    assert warped.GetPixelID() == sitk.sitkVectorUInt8
    assert values(warped) == pytest.approx(values(fixed), abs=12)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("ndim", [2, 3])
def test_ants_gets_its_own_kind_on_the_fixed_grid(quick, ndim, tmp_path):
    ants = pytest.importorskip("ants", reason="`make test-install` runs this with ANTsPy")
    paths = [str(tmp_path / f"{name}.nii") for name in ("fixed", "moving", "field")]
    sitk.WriteImage(scene(ndim, 0, 1), paths[0])
    sitk.WriteImage(scene(ndim, 1.5, 2), paths[1])
    fixed, moving = map(ants.image_read, paths[:2])
    result = claire_mpi.register(fixed, moving, **quick)
    warped, inside = result.warped(), fixed.numpy() > 0.3
    assert ants.image_physical_space_consistency(warped, fixed, tolerance=1e-9, datatype=True)
    assert result.field().numpy()[inside].mean(axis=0) == pytest.approx(1.5, abs=0.15)
    ants.image_write(result.field(), paths[2])
    theirs = ants.apply_transforms(fixed, moving, paths[2:])
    assert np.abs((theirs - warped).numpy())[inside].max() < 1e-3
    assert result.apply((moving > 0.5).clone("unsigned char"), labels=True).dtype == "uint8"
