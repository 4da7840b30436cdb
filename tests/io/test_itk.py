"""Our fields and transforms, applied by SimpleITK to the user's own files."""

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from samples import nifti, noise, oblique, on_first

from claire_mpi.errors import InputError
from claire_mpi.io.formats.itk import write_displacement
from claire_mpi.io.geometry import LPS
from claire_mpi.io.headers import read_header
from claire_mpi.io.transforms import read_transform, write_transform
from claire_mpi.io.writers import write_image
from claire_mpi.parallel.layout import Layout

sitk = pytest.importorskip("SimpleITK")

SHEAR = np.array([[1, 0.1, 0, 0], [0, 1, 0.05, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def save(folder, case, name, affine):
    """One of the ways in which a user's file may state where it lies."""
    path, image = folder / f"{name}.nii", nifti(noise(dtype="f4"), affine)
    if case in ("jpg", "png", "tif"):
        path = path.with_suffix(f".{case}")
        dpi = 72 if name == "fixed" else 100
        Image.fromarray(noise((9, 7), "u1")).save(path, dpi=(dpi, dpi))
        return path
    if case == "stack":
        path = path.with_suffix(".tif")
        options = {"resolution": (2, 4), "metadata": {"axes": "ZYX", "spacing": 3, "unit": "um"}}
        tifffile.imwrite(path, noise(dtype="u1"), imagej=True, **options)
        return path
    if case == "2d":
        image = nifti(noise((7, 9), "f4"), oblique(angles=(0, 0, affine[0, 3]), origin=(3, 4, 0)))
    if case == "slice":
        image = nifti(noise((7, 9, 1), "f4"), affine)
    if case == "sheared":
        image.set_sform(affine @ SHEAR, 1)
    if case in ("aligned", "scanner"):
        image.set_qform(oblique(angles=(0, 5, 0)) if name == "fixed" else affine, 1)
        image.set_sform(affine, 2 if case == "aligned" else 1)
    if case in ("meter", "micron"):
        scale = 1e-3 if case == "meter" else 1e3
        image = nifti(noise(dtype="f4"), np.diag([scale, scale, scale, 1]) @ affine)
        image.header.set_xyzt_units(case)
    if case == "no codes":
        image.set_qform(None)
        image.set_sform(None)
    if case == "analyze":
        path, image = path.with_suffix(".hdr"), nibabel.AnalyzeImage(noise(), np.diag([1, 2, 3, 1]))
    if case == "nrrd":
        image.to_filename(path)
        sitk.WriteImage(sitk.ReadImage(path), path.with_suffix(".nrrd"))
        return path.with_suffix(".nrrd")
    image.to_filename(path)
    return path


@pytest.mark.mpi
@pytest.mark.parametrize(
    "case",
    ["plain", "sheared", "aligned", "scanner", "meter", "micron", "no codes", "analyze", "nrrd"]
    + ["2d", "slice", "png", "jpg", "tif", "stack"],
)
def test_itk_sends_each_voxel_where_we_do(comm, shared_tmp, case):
    affines = {"fixed": oblique(), "moving": oblique((1.3, 0.9, -1.7), (-5, 40, 0), (4, 9, -20))}
    paths = comm.bcast(comm.rank or [save(shared_tmp, case, *item) for item in affines.items()])
    fixed, moving = (read_header(path).geometry for path in paths)
    n, layout = fixed.itk_ndim, Layout(comm, fixed.shape)
    matrix = oblique((1.1, 0.9, 1), (5 * (n - 2), 0, 10), (1, -2, 3 * (n - 2)))
    index = np.concatenate([np.indices(fixed.shape), np.ones((1, *fixed.shape))])
    displacement = np.tensordot((matrix - np.eye(4)) @ fixed.to_world, index, 1)[:3]
    blocks = (np.float32(component[layout.slices]) for component in displacement)
    write_displacement(shared_tmp / "warp.nii.gz", layout, blocks, fixed, moving)
    write_image(shared_tmp / "warped.nii", layout, np.zeros(layout.local_shape), fixed)
    on_first(comm, lambda: write_transform(shared_tmp / "a.mat", matrix, n, fixed, moving))
    np.testing.assert_allclose(
        read_transform(shared_tmp / "a.mat", fixed, moving), matrix, atol=1e-9
    )

    field = sitk.ReadImage(shared_tmp / "warp.nii.gz", sitk.sitkVectorFloat64)
    transforms = sitk.DisplacementFieldTransform(field), sitk.ReadTransform(shared_tmp / "a.mat")
    source, target, warped = (sitk.ReadImage(p) for p in (*paths, shared_tmp / "warped.nii"))
    for voxel in ((1, 2, 0), (5, 6, 4 * (fixed.ndim - 2))):
        expected = np.linalg.solve(moving.affine, matrix @ fixed.affine @ [*voxel, 1])[:n]
        voxel = voxel[:n]
        point = source.TransformIndexToPhysicalPoint(voxel)
        # ITK passes over a stack's voxel sizes, and an image on its grid states the true ones.
        place = (LPS @ fixed.affine @ [*voxel, 1])[:3] if case == "stack" else point
        np.testing.assert_allclose(warped.TransformIndexToPhysicalPoint(voxel), place, atol=1e-4)
        for transform in transforms:
            found = target.TransformPhysicalPointToContinuousIndex(transform.TransformPoint(point))
            np.testing.assert_allclose(found, expected, atol=1e-3)


def linear_transforms():
    centre, shift, versor = (3, -4, 5), (7, 8, -9), (0.1, -0.2, 0.3, np.sqrt(0.86))
    zyx = sitk.Euler3DTransform(centre, 0.3, -0.2, 0.5, shift)
    zyx.SetComputeZYX(True)
    scale = sitk.ScaleTransform(3, (1.1, 0.8, 2))
    scale.SetCenter(centre)
    transforms = [
        sitk.AffineTransform((oblique() @ SHEAR)[:3, :3].ravel(), shift, centre),
        sitk.AffineTransform((1, 0.2, -0.3, 0.9), shift[:2], centre[:2]),
        sitk.Euler3DTransform(centre, 0.3, -0.2, 0.5, shift),
        zyx,
        scale,
        sitk.Euler2DTransform(centre[:2], 0.4, shift[:2]),
        sitk.VersorTransform(versor, centre),
        sitk.VersorRigid3DTransform(versor, shift, centre),
        sitk.Similarity3DTransform(1.2, versor, shift, centre),
        sitk.Similarity2DTransform(1.2, 0.4, shift[:2], centre[:2]),
        sitk.TranslationTransform(3, shift),
        sitk.TranslationTransform(2, shift[:2]),
        sitk.Transform(3, sitk.sitkIdentity),
        sitk.ScaleVersor3DTransform((1.1, 0.8, 2), versor, shift, centre),
        sitk.ScaleSkewVersor3DTransform((1.1, 0.8, 2), np.arange(6) / 9, versor, shift, centre),
        sitk.ComposeScaleSkewVersor3DTransform(
            (1.1, 0.8, 2), (0.1, 0.2, 0.3), versor, shift, centre
        ),
    ]
    return [*transforms, sitk.CompositeTransform([transforms[0], zyx, transforms[10]])]


def assert_same(transform, matrix):
    n = transform.GetDimension()
    for point in np.eye(4)[:, :3] * 10:
        expected = [*transform.TransformPoint(point[:n]), *point[n:], 1]
        np.testing.assert_allclose(LPS @ matrix @ LPS @ [*point, 1], expected, atol=1e-9)


@pytest.mark.parametrize("suffix", [".mat", ".txt", ".h5"])
@pytest.mark.parametrize("transform", linear_transforms(), ids=lambda t: t.GetName())
def test_linear_transforms_both_ways(tmp_path, transform, suffix):
    if suffix == ".mat" and transform.GetName() == "CompositeTransform":
        suffix = ".tfm"  # ITK keeps no composite in a .mat file.
    sitk.WriteTransform(transform, tmp_path / f"theirs{suffix}")
    matrix = read_transform(tmp_path / f"theirs{suffix}")
    assert_same(transform, matrix)
    ours = tmp_path / f"ours{suffix.replace('.h5', '.tfm')}"
    write_transform(ours, matrix, transform.GetDimension())
    assert_same(sitk.ReadTransform(ours), matrix)


@pytest.mark.parametrize(
    ("kind", "n", "parameters"),
    [
        ("CenteredAffine", 2, "1 .2 -.3 .9 3 -4 7 8"),
        ("CenteredEuler3D", 3, ".3 -.2 .5 3 -4 5 7 8 -9"),
        ("CenteredRigid2D", 2, ".4 3 -4 7 8"),
        ("CenteredSimilarity2D", 2, "1.2 .4 3 -4 7 8"),
        ("FixedCenterOfRotationAffine", 3, "1 .2 0 -.3 .9 0 .1 0 2 7 8 -9"),
        ("ScalableAffine", 3, "1 .2 0 -.3 .9 0 .1 0 2 7 8 -9"),
        ("ScaleLogarithmic", 3, ".1 -.2 .3"),
    ],
)
def test_itks_rarer_transforms(tmp_path, kind, n, parameters):
    text = f"#Insight Transform File V1.0\nTransform: {kind}Transform_double_{n}_{n}\n"
    text += f"Parameters: {parameters}\nFixedParameters: {'3 -4 5'[: 2 * n]}\n"
    (tmp_path / "t.tfm").write_text(text)
    theirs = sitk._SimpleITK.ReadTransform(str(tmp_path / "t.tfm"))  # The wrapper knows fewer.
    assert_same(theirs, read_transform(tmp_path / "t.tfm"))


def test_elastix_after_its_initial_transform(tmp_path):
    def write(name, kind, transform, first):
        lines = [f'(Transform "{kind}Transform")', "(FixedImageDimension 3) // a remark"]
        lines += [f"(TransformParameters {' '.join(map(str, transform.GetParameters()))})"]
        lines += ["(CenterOfRotationPoint 3 -4 5)", '(ComputeZYX "true")']
        lines += [f'(InitialTransformParametersFileName "{first}")']
        (tmp_path / name).write_text("\n".join(lines))

    affine, euler, similarity = (linear_transforms()[at] for at in (0, 3, 8))
    write("0.txt", "Euler", euler, "NoInitialTransform")
    write("1.txt", "Similarity", similarity, "/elsewhere/0.txt")
    write("2.txt", "Affine", affine, "1.txt")
    whole = sitk.CompositeTransform([affine, similarity, euler])
    assert_same(whole, read_transform(tmp_path / "2.txt"))
    write("0.txt", "BSpline", euler, "NoInitialTransform")
    with pytest.raises(InputError, match="BSplineTransform"):
        read_transform(tmp_path / "2.txt")


AFFINE = "Transform: AffineTransform_double_2_2\nParameters: {}\nFixedParameters: 0 0\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n", "bare matrix"),
        (AFFINE.format("1 0 0 1 0"), "5 parameters instead of 6"),
        (AFFINE.format("1 1 1 1 0 0"), "singular"),
        (AFFINE.format("1 0 0 1 nan 0"), "not finite"),
        (AFFINE.format("1 0 0 1 0,5 0"), "0,5"),
        (AFFINE.format("1 0 0 1 0 0") * 2, "2 separate"),
        (AFFINE.format("1 0 0 1 0 0")[:-21], "centre"),
        ("Transform: BSplineTransform_double_3_3\n", "BSplineTransform"),
        ("Transform: CompositeTransform_double_3_3\n", "no ITK transform"),
    ],
)
def test_unusable_transforms(tmp_path, text, cause):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(InputError, match=f"t.txt: .*{cause}"):
        read_transform(tmp_path / "t.txt")
