"""Damaged files either read to something usable, or raise an InputError that names them."""

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from samples import nifti, noise, oblique

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import open_image
from claire_mpi.io.points import read_points, write_points
from claire_mpi.io.transforms import read_transform, write_transform
from claire_mpi.io.writers import write_image
from claire_mpi.parallel.layout import Layout

PATCHES = [b"\0" * 4, b"\xff" * 4, b"\xff\x7f", b"\0\0\x80\x7f", b"\0\0\x80\xff", b"1e999"]
PATCHES += [bytes([c]) for c in b'\n\t ",;.:#-xyz']


def use_image(path, comm):
    image = open_image(path, comm)
    layout = Layout(comm, image.geometry.shape)
    block = image.read(layout, frame=image.frames - 1)
    assert np.isfinite(block).all() and np.isfinite(image.geometry.to_index).all()
    write_image(path.with_name("out.nii"), layout, block, image.geometry, None, image.time_step)
    assert open_image(path.with_name("out.nii"), comm).geometry.shape == layout.shape
    image.read_labels(layout)


def use_transform(path, comm):
    assert np.isfinite(np.linalg.inv(read_transform(path))).all()


def use_points(path, comm):
    table = read_points(path)
    write_points(path.with_name("out.csv"), table, table.points)
    again = read_points(path.with_name("out.csv"))
    np.testing.assert_allclose(again.points, table.points, atol=1e-9)


def written(path):
    layout = Layout(MPI.COMM_SELF, (5, 4, 3))
    write_image(path, layout, noise(layout.shape), Geometry((3, 4, 5), oblique()))


SEEDS = {
    "one.nii": (nifti(noise((3, 4, 5))).to_filename, use_image),
    "two.nii": (nifti(noise((3, 4)), kind=nibabel.Nifti2Image).to_filename, use_image),
    "a.nrrd": (written, use_image),
    "a.mha": (written, use_image),
    "a.mat": (lambda path: write_transform(path, oblique(), 3), use_transform),
    "a.txt": (lambda path: write_transform(path, oblique(), 2), use_transform),
    "a.csv": (lambda path: path.write_text('t\nn;x;y;z\n"a";1,5;2;3\nb;4;5;6\n'), use_points),
    "b.csv": (lambda path: path.write_text("1.5,2,3\n4,5,6\n"), use_points),
}


def try_damaged(folder, comm, name, edits):
    write, use = SEEDS[name]
    write(folder / name)
    data = bytearray((folder / name).read_bytes())
    for place, patch in edits:
        at = place % len(data)
        data[at : at + len(patch)] = patch
    (folder / name).write_bytes(data)
    try:
        use(folder / name, comm)
    except InputError as error:
        assert name in str(error) and "\n" not in str(error)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", SEEDS)
@given(st.lists(st.tuples(st.integers(0, 540), st.sampled_from(PATCHES) | st.binary(max_size=4))))
def test_damaged_files(comm, tmp_path, name, edits):
    try_damaged(tmp_path, comm, name, edits)


FINDS = [("a.mat", [(24, b"\n")])]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("name", "edits"), FINDS)
def test_what_fuzzing_has_found(comm, tmp_path, name, edits):
    try_damaged(tmp_path, comm, name, edits)
