"""Transforms of FreeSurfer, MINC, FSL and AFNI, each made by its program's own convention."""

import nibabel
import numpy as np
import pytest
from numpy.linalg import inv
from samples import oblique

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.transforms import read_transform

FIXED = Geometry((7, 9, 11), oblique((-1, 2, 3), (0, 0, 0)))
MOVING = Geometry((12, 8, 6), oblique((1.5, 1, 2), (0, 0, 0), (4, 5, -6)))
TRUTH = oblique((1.1, 0.9, 1), (5, -8, 10), (1, -2, 3))  # from fixed to moving


def rows(matrix, gap=" "):
    return "".join("".join(f"{x!r}{gap}" for x in row) + "\n" for row in matrix.tolist())


def mgh(grid):
    return nibabel.MGHImage(np.zeros(grid.file_shape, "u1"), grid.affine).header


def lta(kind, matrix, source, target):
    text = f"# transform\ntype = {kind} # a name\nnxforms = 1\nsigma = 1\n1 4 4\n{rows(matrix)}"
    for role, header in ("src", mgh(source)), ("dst", mgh(target)):
        values = header["dims"][:3], header["delta"], *header["Mdc"], header["Pxyz_c"]
        text += f"{role} volume info\nvalid = 1  # volume info valid\nfilename = a.mgz\n"
        for key, value in zip(
            ("volume", "voxelsize", "xras", "yras", "zras", "cras"), values, strict=True
        ):
            text += f"{key} = {rows(value[None])}"
    return text


def files():
    voxels = inv(MOVING.affine) @ TRUTH @ FIXED.affine
    # FSL measures along the voxel axes, and reverses the first in a right-handed file.
    reversed_x = [[-1.5, 0, 0, 11 * 1.5], [0, 1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]]
    fsl = np.diag([1, 2, 3, 1]) @ inv(voxels) @ inv(reversed_x)
    surfaces = mgh(MOVING).get_vox2ras_tkr() @ voxels @ inv(mgh(FIXED).get_vox2ras_tkr())
    mni = "MNI Transform File\n% made\n\nTransform_Type = Linear;\nLinear_Transform =\n"
    return {
        "ras.lta": lta(1, inv(TRUTH), MOVING, FIXED),
        "voxels.lta": lta(0, inv(voxels), MOVING, FIXED),
        "from fixed.lta": lta(1, TRUTH, FIXED, MOVING),
        "register.dat": f"subject\n1.0\n1.0\n0.15\n{rows(surfaces)}round\n",
        "talairach.xfm": f"{mni}{rows(inv(TRUTH)[:3]).strip()};\n",
        "flirt.mat": rows(fsl, "  "),
        "a.fsl": rows(fsl),
        "a.aff12.1D": "# 3dAllineate\n" + rows((LPS @ TRUTH @ LPS)[:3].reshape(1, 12)),
        "greedy.ras": rows(TRUTH),
    }


@pytest.mark.parametrize("name", files())
def test_each_leads_from_fixed_to_moving(tmp_path, name):
    (tmp_path / name).write_text(files()[name])
    np.testing.assert_allclose(read_transform(tmp_path / name, FIXED, MOVING), TRUTH, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("greedy.mat", rows(TRUTH), "bare matrix.*in .fsl"),
        ("a.fsl", rows(TRUTH), "beside its two images"),
        ("a.lta", files()["ras.lta"].replace("type = 1", "type = 21"), "type 21"),
        ("a.lta", files()["ras.lta"][:90], "truncated"),
        ("a.1D", 2 * rows(TRUTH[:3].reshape(1, 12)), "24 numbers"),
        ("a.xfm", "MNI Transform File\nTransform_Type = Grid_Transform;", "not one linear"),
    ],
    ids=range(6),
)
def test_refusals(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        read_transform(tmp_path / name)
