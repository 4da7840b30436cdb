import json
import re
import sys
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
from PIL import Image
from transport_cases import blob

import claire_mpi
from claire_mpi import InputError
from claire_mpi.optimal_transport.plan import Plan
from claire_mpi.optimal_transport.settings import Settings

QUICK = {"time_steps": 4, "beta": 0.01, "quiet": True}
SMALL = blob((10, 12), -0.05), blob((10, 12), 0.05)


def centre(density):
    """The centre of mass, in voxels."""
    return np.array([np.vdot(x, density) for x in np.indices(density.shape)]) / density.sum()


def test_defaults_carry_a_blob_a_fifth_of_the_way_across():
    source, target = 50 * blob((24, 30), -0.1, 0.08), 50 * blob((24, 30), 0.1, 0.08)
    result = claire_mpi.transport(source, target, quiet=True)
    density, velocity = result.density, result.velocity
    left = np.linalg.norm(density[-1] - target) / np.linalg.norm(source - target)
    assert left < 0.25 and result.summary["converged"]
    assert result.summary["relative_mismatch"] == pytest.approx(left, rel=1e-3)
    np.testing.assert_array_equal(density[0], source.astype(np.float32))
    np.testing.assert_allclose(density.sum(axis=(1, 2)), source.sum(), rtol=1e-5)
    # The mass travels, and does not fade from one place to the other.
    np.testing.assert_allclose(centre(density[8]), [11.5, 14.5], atol=0.7)
    assert density[8].max() > 0.7 * source.max()
    momentum = np.einsum("tcij,tij->c", velocity, density[1:]) / density[1:].sum()
    np.testing.assert_allclose(momentum, [0, 6], atol=0.1)


@pytest.mark.parametrize(
    "shape, how",
    [
        ((32, 40), {"resolution": 16}),
        ((32, 40), {"centres": 80}),
        ((16, 20), {"model": "advection"}),
        ((16, 20), {"regularizer": "l2", "beta": 0.03}),
        ((8, 9, 12), {"resolution": 8}),
    ],
)
def test_variants_move_the_blob(shape, how):
    result = claire_mpi.transport(blob(shape, -0.1), blob(shape, 0.1), **QUICK | how)
    assert result.velocity.shape == (4, len(shape), *shape)
    assert result.summary["relative_mismatch"] < 0.25


def test_frames_bend_the_path():
    shape = (16, 16)
    detour = np.roll(blob(shape), 2, axis=0)
    pair = blob(shape, -0.1), blob(shape, 0.1)
    result = claire_mpi.transport(*pair, frames=[detour], **QUICK | {"time_steps": 3})
    assert len(result.density) == 5
    np.testing.assert_allclose(centre(result.density[2]), centre(detour), atol=0.3)


def test_unequal_masses_are_normalised_with_a_notice():
    plain = claire_mpi.transport(*SMALL, **QUICK)
    heavy = claire_mpi.transport(SMALL[0], 3 * SMALL[1], **QUICK)
    assert plain.summary["warnings"] == []
    assert "the target: has 3 times the mass" in heavy.summary["warnings"][0]
    np.testing.assert_allclose(heavy.density, plain.density, atol=1e-3)


@pytest.mark.parametrize("image", [np.ones((8, 8)), blob((8, 8))])
def test_an_image_stays_where_it_is(image):
    result = claire_mpi.transport(image, image, **QUICK | {"diffusion": 0})
    assert result.summary["converged"] and result.summary["relative_mismatch"] is None
    assert np.abs(result.velocity).max() < 1e-3


@pytest.mark.parametrize(
    "target, how, message",
    [
        (SMALL[1] - 0.1, {}, "the target: has negative values"),
        (0 * SMALL[1], {}, "the target: is zero everywhere"),
        (SMALL[1].T, {}, "the target: has 12 x 10 voxels"),
        (np.ones((10, 12, 1, 2)), {}, "series of 2"),
        (SMALL[1], {"frames": [-SMALL[1]]}, "frame 1: has negative values"),
        (SMALL[1], {"delta": 1}, "none were given"),
        (SMALL[1], {"krylov": "cg", "preconditioner": "p2"}, "cg needs"),
        (SMALL[1], {"betta": 1}, "beta"),
    ],
)
def test_bad_input_is_refused(target, how, message):
    with pytest.raises(InputError, match=message):
        claire_mpi.transport(SMALL[0], target, **how)


def test_too_large_a_problem_is_refused_before_it_is_read():
    huge = np.broadcast_to(np.float32(1), (2000, 2000, 1000))
    with pytest.raises(InputError, match=r"would fit: .*images of \d+ x \d+ x \d+"):
        claire_mpi.transport(huge, huge)


def test_the_advised_resolution_is_the_largest_that_fits():
    plan = Plan((1024, 1024), (1, 1), 2, Settings(resolution=1024))
    with pytest.raises(InputError) as refusal:
        plan.check_memory("a.png", 1, 2**32)
    advised = int(re.search(r"--resolution (\d+)", str(refusal.value))[1])
    fits, too_large = (replace(plan, settings=Settings(resolution=advised + n)) for n in (0, 1))
    assert fits.memory(1) <= 2**32 < too_large.memory(1)


@pytest.mark.parametrize("suffix", [".png", ".nii", ".npy", ".h5"])
def test_results_have_the_axes_of_the_source(tmp_path, suffix):
    arrays = [np.uint8(250 * picture) for picture in SMALL]
    paths = [tmp_path / f"{name}{suffix}" for name in "ab"]
    for path, array in zip(paths, arrays, strict=True):
        if suffix == ".png":
            Image.fromarray(array).save(path)
        elif suffix == ".nii":
            nibabel.Nifti1Image(array, np.eye(4)).to_filename(path)
        elif suffix == ".npy":
            np.save(path, array)
        else:
            with h5py.File(path, "w") as file:
                file["image"] = array
    result = claire_mpi.transport(*paths, **QUICK)
    np.testing.assert_array_equal(result.density[0], arrays[0])
    np.testing.assert_allclose(result.velocity[:, :, 5, 6].mean(axis=0), [0, 1.2], atol=0.3)


def test_the_command_on_one_and_three_ranks(claire, tmp_path):
    paths = [tmp_path / name for name in ("a b.npy", "$c.npy", "negative.npy")]
    for path, array in zip(paths, [*SMALL, -SMALL[0]], strict=True):
        np.save(path, array)
    densities = []
    for ranks in (1, 3):
        out = tmp_path / str(ranks)
        claire("transport", *paths[:2], "-o", out, "-j", ranks, "--time-steps", 4, "--beta", 0.1)
        summary = json.loads((out / "summary.json").read_text())
        assert summary["ranks"] == ranks and summary["converged"]
        with h5py.File(out / "transport.h5") as file, Image.open(out / "transport.gif") as gif:
            densities.append(file["density"][()])
            assert file.attrs["format_version"] == 1 and gif.n_frames == len(file["time"]) == 5
    np.testing.assert_allclose(*densities, atol=1e-4)

    out = tmp_path / "refused"
    refused = claire("transport", paths[0], paths[2], "-o", out, "-j", 3, status=2)
    assert refused.stderr.count("negative.npy: has negative values") == 1
    assert "Traceback" not in refused.stderr and not out.exists()


def test_the_paper_preset_weighs_nodes_and_not_cells():
    how = {"preset": "paper", "time_steps": 4, "quiet": True}
    nodes = claire_mpi.transport(*SMALL, **how)
    cells = claire_mpi.transport(*SMALL, **how, unit_weights=False, beta=1e-2 * 12**2)
    assert nodes.summary["converged"] and np.abs(nodes.velocity).max() > 0.05
    np.testing.assert_allclose(nodes.velocity, cells.velocity, atol=1e-5)


def test_the_default_needs_no_petsc(run):
    hide = "import sys; sys.modules['petsc4py'] = None; import claire_mpi, numpy as np; "
    solve = "a = 1 + np.eye(6); print(claire_mpi.transport(a, a[::-1], time_steps=2).density.shape)"
    assert "(3, 6, 6)" in run(sys.executable, "-c", hide + solve).stdout
