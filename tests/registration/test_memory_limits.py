"""Images too large for their memory, played at a small size by lowering the limits."""

import numpy as np
import pytest
from scenes import PLANE, centered, changed, error, flat_bend, register, scan, world

from claire_mpi import InputError
from claire_mpi.progress import Progress
from claire_mpi.registration import loading, method
from claire_mpi.registration.images import reading
from claire_mpi.registration.images.pairs import open_files
from claire_mpi.registration.resources import plan

SHAPE = tuple(4 * n for n in PLANE)
HEADER = centered(SHAPE, 0.75)


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(reading, "LARGE", 10_000)
    monkeypatch.setattr(reading, "FEWEST", 1000)
    monkeypatch.setitem(method.PRESETS, "default", {"max_voxels": 5e3})


@pytest.fixture(scope="module")
def images():
    anatomy = {"affine": HEADER}
    return scan(SHAPE, flat_bend, **anatomy), scan(SHAPE, **anatomy)


def loader(comm, fixed, moving, **options):
    chosen = method.resolve(SHAPE, **options)
    files = open_files(fixed, moving, chosen, comm)
    return loading.Loader(files, chosen, comm, Progress(comm))


def test_the_default_coarsens_until_it_fits_and_says_so(images, monkeypatch):
    monkeypatch.setattr(plan.Plan, "memory", lambda self, ranks: np.prod(self.stages[-1].shape))
    monkeypatch.setattr(
        plan.Footprint, "peak", lambda self, last: last and np.prod(last.shape) or 0
    )
    monkeypatch.setattr(loading, "available_memory", lambda comm: 9000 - plan.LOADED)
    result = register(*images, initial="none")
    assert error(result) < 0.3 and result.summary["settings"]["max_coarsening"] == 2
    assert ["to fit the memory" in warning for warning in result.summary["warnings"]] == [True]
    with pytest.raises(InputError, match="not enough memory"):
        register(*images, initial="none", max_coarsening=2)


def test_a_small_foreground_is_read_again_in_full_detail(comm):
    small = scan(SHAPE, lambda points: 5 * points, HEADER)
    load = loader(comm, small, small)
    pair = load.pair(None)
    assert pair.fixed.channels[0].grid.shape == (136, 120)
    pair, domain = load.domain(pair, np.eye(4), load.method)
    assert pair.fixed.channels[0].grid.shape == SHAPE[::-1] and not load.progress.warnings
    np.testing.assert_allclose(domain.geometry.spacing, 0.75)


def test_what_a_mask_hides_is_not_averaged_into_its_neighbours(comm, images):
    hidden = np.linalg.norm(world(SHAPE, HEADER) - 10 * np.c_[[1, 1, 0]][..., None], axis=0) < 9
    mask, values = changed(images[0], lambda v: (~hidden).astype(np.uint8) * 255), []
    for metal in 0, 1e3:
        fixed = changed(images[0], lambda v, metal=metal: np.where(hidden, np.float32(metal), v))
        values.append(loader(comm, fixed, images[1], fixed_mask=mask).pair(None).fixed.channels[0])
    np.testing.assert_allclose(values[0].values, values[1].values, atol=1e-5)


@pytest.mark.mpi
def test_an_averaged_image_has_one_fingerprint_on_any_ranks(comm, images):
    from mpi4py import MPI

    how = {"max_coarsening": 2.7}
    alone, together = (loader(c, *images, **how).pair(None) for c in (MPI.COMM_SELF, comm))
    assert alone.fixed.fingerprints == together.fixed.fingerprints != alone.moving.fingerprints
