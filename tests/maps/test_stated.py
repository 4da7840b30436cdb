"""What a user states about points and voxel sizes reaches the output."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

import claire_mpi
from claire_mpi import InputError
from claire_mpi.io.headers import read_header


@pytest.fixture
def shift():
    """A map that moves points by (-1, -2, -3)."""
    matrix = np.eye(4)
    matrix[:3, 3] = 1, 2, 3
    return claire_mpi.compose(matrix, reference=np.zeros((20, 20, 20)))


def test_named_columns_are_taken_by_their_names(shift):
    records = np.array([(9.0, 7, 6.0, 5.0)], [("Z", "f8"), ("id", "i4"), ("y", "f8"), ("x", "f8")])
    microns = {"z (um)": [9000], "y (um)": [6000], "x (um)": [5000]}
    for points in records, microns:
        assert_allclose(shift.apply_points(points), [[4, 4, 6]])
    with pytest.raises(InputError, match="no columns named x and y"):
        shift.apply_points({"z": [1], "row": [2], "x": [3]})


def test_totals_below_a_table_are_no_points(shift, tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text("name,x,y,z\na,5,6,9\nMax,5,6,7\n")
    assert len(shift.apply(path)) == 2
    path.write_text("name,x,y,z\na,5,6,9\nb,5,6,7\nTotal:,10,12,16\nSD,0,,1.4\n")
    assert_allclose(shift.apply(path), [[4, 4, 6], [4, 4, 4]])
    assert "from line 4 on it holds totals" in capsys.readouterr().err


def test_a_slide_moved_by_a_thumbnails_map_keeps_the_references_pixels(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 255, (64, 80), np.uint8)
    small, slide, out = (tmp_path / name for name in ("small.png", "slide.tif", "out.tif"))
    Image.fromarray(pixels[::8, ::8]).save(small)
    tifffile.imwrite(slide, pixels, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    how = {"transform": "rigid", "initial": np.eye(4), "max_iterations": 0, "quiet": True}
    result = claire_mpi.register(small, small, **how)
    for moved, reference in (result, slide), (claire_mpi.compose(result, reference=slide), None):
        moved.apply(slide, out, reference=reference, interpolation="nearest")
        assert read_header(out).geometry.spacing == pytest.approx([5e-4] * 2)
        assert_allclose(tifffile.imread(out), pixels)
    result.apply(slide, out, reference=slide, output_spacing=1e-3)
    assert read_header(out).geometry.spacing == pytest.approx([1e-3] * 2)
    assert tifffile.imread(out).shape == (32, 40)
