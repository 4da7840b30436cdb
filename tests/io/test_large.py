"""A registration of stores that count as large: read in the solver's voxels, written in full."""

import nibabel
import numpy as np

import claire_mpi
from claire_mpi.io import content, writers
from claire_mpi.io.formats import chunked
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.maps import warping
from claire_mpi.registration.images import reading

GRID = Geometry((64, 64, 64), LPS @ np.diag([1e-3, 1e-3, 1e-3, 1]), unit=1e-3)
SHIFT = np.array([3, -2, 1.5])  # voxels along z, y and x


def blobs(box, shift):
    z, y, x = (index - 31.5 - s for index, s in zip(np.ogrid[box], shift, strict=True))
    outline = np.exp(-(((z / 20) ** 2 + (y / 17) ** 2 + (x / 22) ** 2) ** 2))
    return 1000 * outline * (2 + np.sin(z / 3) * np.cos(y / 4) + np.sin(x / 3.5) / 2)


def test_the_solver_takes_a_stored_level(comm, shared_tmp, monkeypatch):
    monkeypatch.setattr(reading, "LARGE", 1000)
    monkeypatch.setattr(reading, "FEWEST", 1000)
    monkeypatch.setattr(content, "SLAB_VOXELS", 2**16)
    monkeypatch.setattr(warping, "TILE_VOXELS", 2**15)
    paths = shared_tmp / "fixed.ome.zarr", shared_tmp / "moving.ome.zarr"
    for path, shift in zip(paths, (0 * SHIFT, SHIFT), strict=True):
        image = content.Content(comm, GRID, np.dtype("u2"), lambda _, box, s=shift: blobs(box, s))
        writers.write(path, image)
    voxels, read = {"0": 0, "1": 0}, chunked._Chunks.__getitem__

    def counted(self, index):
        voxels[self.path[-1]] += (values := read(self, index)).size
        return values

    monkeypatch.setattr(chunked._Chunks, "__getitem__", counted)
    options = {"max_voxels": 1000, "initial": "rigid", "max_iterations": 1}
    result = claire_mpi.register(*paths, comm=comm, quiet=True, **options)
    # All that is read of the full level is a patch, to see where the other one lies.
    assert comm.allreduce(voxels["1"]) >= 2 * 32**3 and comm.allreduce(voxels["0"]) < 64**3
    np.testing.assert_allclose(result.affine[:3, 3], SHIFT[::-1] * [-1e-3, -1e-3, 1e-3], atol=2e-4)
    result.save(shared_tmp / "out", report=False)
    warped = nibabel.load(shared_tmp / "out/warped.nii.gz").get_fdata().T
    assert np.abs(warped - blobs(np.s_[:64, :64, :64], 0 * SHIFT)).mean() < 5
