"""The map does not depend on the number of ranks, nor on how the grid is cut."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scenes
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from scenes import gap, register, voxels

import claire_mpi
from claire_mpi.maps.choices import PRODUCTS

PRESETS = ("claire", "default")
MESHES = [(2, 1), (1, 3), (2, 2), (3, 2)]


def solve_on_every_mesh(folder):
    """Ranks that are not needed sleep, so that they take no processor from the others."""
    import time

    world = MPI.COMM_WORLD
    for mesh in MESHES:
        comm = world.Split(0 if world.rank < np.prod(mesh) else MPI.UNDEFINED)
        for preset in PRESETS if comm else ():
            output = Path(folder, f"{preset} {mesh}")
            register(*scenes.pair(3), output, comm=comm, preset=preset, process_grid=mesh)
        done = world.Ibarrier()
        while not done.Test():
            time.sleep(0.01)


def test_the_same_map_on_slabs_and_pencils_of_up_to_six_ranks(mpiexec, tmp_path):
    mpiexec(6, sys.executable, __file__, tmp_path, timeout=280, env={"CLAIRE_NAP": "1"})
    for preset in PRESETS:
        alone = register(*scenes.pair(3), tmp_path / preset, preset=preset)
        assert scenes.error(alone, ndim=3) < 0.25
        for mesh in MESHES:
            folder = tmp_path / f"{preset} {mesh}"
            assert claire_mpi.load(folder).summary["ranks"] == np.prod(mesh)
            moves = voxels(folder / "warp.nii.gz") - voxels(tmp_path / preset / "warp.nii.gz")
            assert np.sqrt((moves**2).sum(axis=-1).mean()) < 0.01 * scenes.VOXEL[3], folder.name


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options",
    [
        {"distance": "mi", "max_iterations": 5, "initial": "rigid"},
        {"distance": "ncc", "solver": "newton", "max_iterations": 2},
        # Rounding can move the end of a loose inner solve by a step, and two iterations show that.
        {
            "model": "continuity",
            "preconditioner": "h0",
            "max_iterations": 2,
            "inner_tolerance": 1e-3,
        },
        {"det_bound": 0.92},
        {"process_grid": [1]},
    ],
    ids=str,
)
def test_other_methods_agree_with_one_rank(comm, options):
    fixed, moving = scenes.pair()
    mask = scenes.changed(moving, lambda values: (values > 0.01).astype("u1"))
    options = {"initial": "none", "moving_mask": mask, "precision": "double"} | options
    together, alone = (register(fixed, moving, comm=c, **options) for c in (comm, MPI.COMM_SELF))
    assert gap(together, alone) < 0.01


@pytest.mark.mpi
def test_sub_communicators_solve_different_pairs_at_once(comm, shared_tmp):
    team = comm.Split(comm.rank % 2)
    shift = scenes.motion(shift=(5 if comm.rank % 2 else -4, 2, 0))
    fixed = scenes.scan(scenes.PLANE, lambda points: scenes.moved(shift, points))
    # A receive that the caller has open must not catch any of our messages.
    pending = team.Irecv(np.empty(1), MPI.ANY_SOURCE, MPI.ANY_TAG)
    folder = shared_tmp / str(comm.rank % 2)
    register(fixed, scenes.scan(scenes.PLANE), folder, comm=team, initial="center")
    result = claire_mpi.load(folder, comm=team)
    assert scenes.error(result, lambda points: scenes.moved(shift, points)) < 0.1
    assert result.summary["ranks"] == team.size and not pending.Test()
    pending.Cancel()
    pending.Wait()
    team.Free()


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(14, 12, 13), (9, 5, 3), (7, 3)], ids=str)
def test_products_agree_with_one_rank(comm, shared_tmp, shape):
    """The small shapes leave ranks idle."""
    affine = scenes.centered(shape, 130 / max(shape))
    fixed, moving = (scenes.scan(shape, f, affine) for f in (scenes.flat_bend, scenes.identity))
    labels = scenes.changed(moving, lambda values: (5 * values).astype("i2"))
    options = {"initial": "center", "max_iterations": 2, "report": len(shape) == 2}
    together = register(fixed, moving, shared_tmp / "result", **options)
    alone = claire_mpi.load(shared_tmp / "result", comm=MPI.COMM_SELF)

    for how in ({}, {"inverse": True, "interpolation": "cubic"}, {"modulate": True}):
        assert_allclose(*(voxels(r.apply(moving, **how)) for r in (together, alone)), atol=1e-4)
    for how in ({}, {"smoothing": 1.0}):
        assert_array_equal(
            *(voxels(r.apply(labels, labels=True, **how)) for r in (together, alone))
        )
    for points in (scenes.landmarks(3).T, [[1, 2, 3]]):
        assert_allclose(together.apply_points(points), alone.apply_points(points), atol=1e-3)
    for what in sorted({*PRODUCTS} - {"ants"}):  # whose files are those of the others
        suffix = {"affine": ".txt", "overlap": ".csv", "volumes": ".csv"}.get(what, ".nii")
        ours, own = shared_tmp / f"{what}{suffix}", shared_tmp / f"{what}{comm.rank}{suffix}"
        together.export(what, ours, fixed=labels, moving=labels)
        alone.export(what, own, fixed=labels, moving=labels)
        if suffix == ".nii":
            assert_allclose(voxels(ours), voxels(own), atol=1e-3, err_msg=what)
        elif what == "volumes":
            tables = (np.loadtxt(path, delimiter=",", skiprows=1) for path in (ours, own))
            assert_allclose(*tables, rtol=1e-4, atol=1e-2)
        else:
            assert ours.read_text() == own.read_text()


if __name__ == "__main__":
    solve_on_every_mesh(sys.argv[1])
