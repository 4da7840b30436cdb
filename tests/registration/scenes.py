"""Small scans of the phantom, and how far a result is from the map that made them.

Maps take RAS points (3, ...) of the fixed world to the moving one.
"""

from functools import partial

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

import claire_mpi
from claire_mpi.registration import phantom

VOLUME, PLANE = (30, 34, 28), (60, 68)
VOXEL = {2: 3.0, 3: 6.0}


def identity(points):
    return points


def bend(points):
    return phantom.bend(points)


def flat_bend(points):
    """The bend within the plane z = 0."""
    return np.concatenate([phantom.bend(points)[:2], points[2:]])


def motion(angles=(0, 0, 0), shift=(0, 0, 0), scales=1.0):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * scales
    matrix[:3, 3] = shift
    return matrix


def moved(matrix, points):
    return np.moveaxis(nibabel.affines.apply_affine(matrix, np.moveaxis(points, 0, -1)), -1, 0)


def centered(shape, spacing=None, angles=(0, 0, 0), center=(0, 0, 0)):
    """The header matrix of a grid round `center`."""
    matrix = motion(angles, center, VOXEL[len(shape)] if spacing is None else spacing)
    matrix[:3, 3] -= matrix[:3, : len(shape)] @ np.subtract(shape, 1) / 2
    return matrix


def world(shape, affine):
    """The RAS points (3, i, j, k) of the voxels."""
    return moved(affine, np.indices((*shape, 1)[:3])).reshape(3, *shape)


def nifti(data, affine):
    image = nibabel.Nifti1Image(data, affine, dtype=data.dtype)
    image.set_qform(affine, 1)
    image.set_sform(affine, 1)
    return image


def scan(shape, mapping=identity, affine=None, anatomy=None):
    anatomy = anatomy or partial(phantom.head, blur=VOXEL[len(shape)] / 3)
    affine = centered(shape) if affine is None else affine
    return nifti(anatomy(mapping(world(shape, affine))).astype(np.float32), affine)


def changed(image, function):
    return nifti(np.asarray(function(voxels(image))), image.affine)


def voxels(image):
    """A copy of the values of an image or a file."""
    loaded = image if hasattr(image, "dataobj") else nibabel.load(image)
    return np.asarray(loaded.dataobj).copy("K")


def saved(image, path):
    image.to_filename(path)
    return path


def pair(ndim=2):
    """The fixed and the moving image of the usual bend."""
    shape, mapping = (PLANE, flat_bend) if ndim == 2 else (VOLUME, bend)
    return scan(shape, mapping), scan(shape)


def landmarks(ndim=2):
    """Points (3, n) all over the brain."""
    points = np.random.default_rng(0).uniform(-70, 70, (3, 3000))
    points[ndim:] = 0
    return points[:, phantom.radius(points) < 0.8]


def register(fixed, moving, output=None, **options):
    return claire_mpi.register(fixed, moving, output, **{"quiet": True, "report": False} | options)


def found(result, points):
    return result.apply_points(points.T, inverse=True).T


def distance(a, b):
    """The root mean square distance of two sets of points, in mm."""
    return float(np.sqrt(((a - b) ** 2).sum(axis=0).mean()))


def error(result, truth=None, ndim=2, points=None):
    """The distance from the true map, in voxels. The usual bend is 1.0 in 2D and 0.5 in 3D."""
    points = landmarks(ndim) if points is None else points
    truth = truth or (flat_bend if ndim == 2 else bend)
    return distance(found(result, points), truth(points)) / VOXEL[ndim]


def gap(a, b, ndim=2):
    """The distance between two results, in voxels."""
    return error(a, lambda points: found(b, points), ndim)
