"""Small images, and ways between whole arrays and blocks, for the tests of input and output."""

import resource
import signal
from contextlib import contextmanager

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from claire_mpi.io.images import open_image
from claire_mpi.parallel.layout import Layout


def oblique(spacing=(0.8, 1.1, 2.5), angles=(20, -10, 35), origin=(-31, 12, 7)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * spacing
    affine[:3, 3] = origin
    return affine


def noise(shape=(7, 9, 11), dtype=np.int16):
    return np.random.default_rng(0).uniform(0, 120, shape).astype(dtype)


def nifti(data, affine=None, kind=nibabel.Nifti1Image):
    image = kind(data, oblique() if affine is None else affine, dtype=data.dtype)
    image.set_qform(image.affine, 1)
    image.set_sform(image.affine, 1)
    return image


def on_first(comm, function):
    if comm.rank == 0:
        function()
    comm.Barrier()


def layouts(comm, shape):
    """The usual layout, one that splits later axes, and one that leaves ranks empty."""
    other = (2, comm.size // 2, 1) if comm.size > 3 else (1, comm.size, 1)
    meshes = (None, other[: len(shape)], (1,) * len(shape))
    return [Layout(comm, shape, mesh) for mesh in meshes]


def block_of(layout, array):
    """A rank's block of an array that is indexed as in the file, (i, j, k)."""
    return np.ascontiguousarray(np.squeeze(array).T[layout.slices])


def assert_reads(comm, source, expected, affine=None, atol=0, **how):
    image = open_image(source, comm)
    for layout in layouts(comm, image.geometry.shape):
        assert layout.shape == np.squeeze(expected).T.shape
        block = image.read(layout, **how)
        assert block.flags.c_contiguous and block.flags.writeable
        np.testing.assert_allclose(block, block_of(layout, expected), rtol=1e-6, atol=atol)
    if affine is not None:
        np.testing.assert_allclose(image.geometry.affine, affine, atol=1e-4)
    return image


@contextmanager
def disk_full_after(size):
    """Let no file grow beyond `size` bytes in this process."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def frames_of(comm, image):
    """All frames, whole on every rank, in the internal axis order."""
    box = tuple(slice(0, n) for n in image.geometry.shape)
    return np.array([image.read_box(comm, box, np.float64, frame) for frame in range(image.frames)])
