"""Links whose maps are known in closed form."""

import nibabel
import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from claire_mpi.io.geometry import Geometry
from claire_mpi.maps.parts import Part, Space
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Field, Flow, Matrix
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.result import Result


def motion(degrees=(0, 0, 0), shift=(0, 0, 0), scale=1.0):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(np.radians(degrees)).as_matrix() * scale
    matrix[:3, 3] = shift
    return matrix


def moved(matrix, points):
    return matrix[:3, :3] @ points + matrix[:3, 3:]


def box(shape, spacing=2.0, degrees=(0, 0, 0)):
    """A grid round the origin."""
    affine = motion(degrees, scale=spacing)
    affine[:3, 3] = -affine[:3, :3] @ (np.array((*shape, 1)[:3]) - 1) / 2
    return Geometry(shape, affine)


def nodes(grid, geometry):
    """This rank's RAS points (3, n)."""
    return grid.affine(geometry.to_world[:3]).reshape(3, -1).astype(float)


def in_voxels(grid, geometry, function):
    vectors = geometry.to_index[:-1, :3] @ function(nodes(grid, geometry))
    return vectors.reshape(grid.ndim, *grid.local_shape).astype(grid.dtype)


def wave(points, ndim=3):
    moves = 1.5 * np.sin(points[[1, 0, 0]] / 9 + [[0], [1], [2]])
    moves[ndim:] = 0
    return moves


def linear_flow(comm, geometry, rate):
    """The flow of the velocity rate · p, and the 4 x 4 matrix of its map."""
    grid, matrix = Grid(comm, geometry.shape), np.eye(4)
    matrix[:3, :3] = expm(-rate)
    return Flow(grid, geometry, in_voxels(grid, geometry, rate.__matmul__), 8), matrix


def field(comm, geometry, function):
    grid = Grid(comm, geometry.shape)
    return Field(grid, geometry, in_voxels(grid, geometry, function))


def mixed(comm, ndim):
    """One link of every kind, and the map that they make near the origin."""
    tilt = int(ndim == 3)
    first, last = motion((5 * tilt, 0, 20), (2, -1, tilt)), motion((0, 9 * tilt, -40), (1, 3, 0))
    rate = np.zeros((3, 3))
    rate[:ndim, :ndim] = np.random.default_rng(1).normal(0, 0.06, (ndim, ndim))
    flow, matrix = linear_flow(comm, box((26, 24, 25)[:ndim], 3, (0, 7 * tilt, 10)), rate)
    bend = field(comm, box((36, 35, 34)[:ndim], 1.5, (0, 0, -15)), lambda p: wave(p, ndim))

    def truth(points):
        points = moved(matrix @ first, points)
        return moved(last @ np.linalg.inv(matrix), points + wave(points, ndim))

    return (Matrix(first), flow, bend, flow.inverse(), Matrix(last)), truth


def world(geometry):
    """All RAS points (3, n) of a grid, in the order of its array."""
    indices = np.indices((*geometry.file_shape, 1)[:3]).reshape(3, -1)
    return moved(geometry.affine, indices)


def texture(points):
    return 3 + np.sin(points[0] / 5) + np.cos(points[1] / 4 + points[2] / 6)


def image_on(geometry, function):
    values = function(world(geometry)).reshape(geometry.file_shape)
    return nibabel.Nifti1Image(values.astype(np.float32), geometry.affine)


def result_of(
    comm, transforms, fixed, moving, files=(None, None), verdict="Made up.", spacings=((), ())
):
    """A result with these links between two grids, as if `register` had found it."""
    ends = [
        Space(grid, file, spacing=spacing)
        for grid, file, spacing in zip((fixed, moving), files, spacings, strict=True)
    ]
    part = Part("", Transformation(comm, "f4", tuple(transforms)), *ends)
    return Result(part.chain, part.notes({"verdict": verdict}))
