"""Serial sections that were cut from a known volume."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import claire_mpi
from claire_mpi.workflows.sections import jitter

GRID = np.indices((48, 48)) - 23.5


def specimen(points, number):
    """A textured cone that widens by 2% from section to section."""
    points = points / (1 + 0.02 * number)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 1.5)
    texture = np.tanh(ndimage.map_coordinates(noise / noise.std(), points + 32, mode="nearest"))
    return (2 + texture) * (1 - np.tanh(np.hypot(*points) - 15))


def test_jitter_is_what_is_independent_from_section_to_section():
    random = np.random.default_rng(0)
    shape = np.cumsum(np.cumsum(random.normal(0, 0.02, (80, 50)), axis=0), axis=0)
    shaken = random.normal(size=shape.shape)
    assert shape.std() > 3 and np.std(jitter(shape + shaken) - shaken) < 0.33
    assert np.std(jitter(shape)) < 0.02


@pytest.mark.mpi
def test_sections_are_stacked_in_their_true_shape_around_a_torn_one(comm, shared_tmp):
    """The disturbances alternate, so none of them can pass for a change of shape."""
    sections, origins = [], []
    for number, sign in enumerate([1, -1, -1, 1, 0, 1, -1]):
        angle = 0.12 * sign
        rotation = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        origins.append(np.tensordot(rotation, GRID, 1) + sign * (1.5 + np.sin(GRID[::-1] / 6)))
        sections.append(specimen(origins[-1], number))
    sections[4][:26] = 0
    stack = nibabel.Nifti1Image(np.stack(sections, -1), np.diag([1, 1, 5, 1]))
    rows = claire_mpi.series(stack, shared_tmp, sections=True, comm=comm, quiet=True)
    assert [row["frame"] for row in rows if not row["trusted"]] == [4]

    found = nibabel.load(shared_tmp / "corrected.nii.gz")
    assert found.shape == stack.shape and np.array_equal(found.affine, stack.affine)
    tissue = np.hypot(*GRID) < 14
    for number in 0, 3, 5, 6:
        result = claire_mpi.load(shared_tmp / f"maps/{number:03d}.h5", comm=comm)
        there = result.apply_points(np.argwhere(tissue), inverse=True).T
        ends = [ndimage.map_coordinates(axis, there) for axis in origins[number]]
        before = np.hypot(*origins[number] - GRID)[tissue].mean()
        assert np.hypot(*ends - GRID[:, tissue]).mean() < before / 4
        area = np.count_nonzero(found.dataobj[..., number] > 1)
        assert area == pytest.approx(np.count_nonzero(specimen(GRID, number) > 1), rel=0.04)
