"""We replace only what we wrote, and never an input."""

import gzip
import json
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image
from scipy import ndimage

import claire_mpi
from claire_mpi import InputError
from claire_mpi.io.storage.ownership import written_by_us
from claire_mpi.io.writers import SUFFIXES

STORED = Path(__file__).parents[1] / "manual/stored"
PIXELS = (ndimage.gaussian_filter(np.random.default_rng(0).random((24, 26)), 2) * 255).astype("u1")
RIGID = {"transform": "rigid", "quiet": True}


@pytest.fixture
def still(tmp_path, monkeypatch):
    """The identity on the grid of scan.nii, in a working folder that holds that file."""
    monkeypatch.chdir(tmp_path)
    nibabel.Nifti1Image(PIXELS, np.eye(4)).to_filename("scan.nii")
    return claire_mpi.compose(np.eye(4), reference="scan.nii")


def test_all_that_we_write_can_be_written_again(still):
    Path("points.csv").write_text("name,x,y\na,1,2\nb,1e-7,4\n")
    Path("mesh.off").write_text("OFF\n3 1 0\n1 1 0\n2 1 0\n1 2 0\n3 0 1 2\n")
    flow = claire_mpi.flow(PIXELS, PIXELS, quiet=True)
    for _ in range(2):
        for suffix in (*SUFFIXES, ".ome.tif"):
            still.apply("scan.nii", f"moved{suffix}", labels=True)
        for suffix in ".csv", ".tsv", ".txt", ".fcsv", ".mrk.json", ".pts":
            still.apply("points.csv", f"moved{suffix}")
        still.apply("mesh.off", "moved.ply")
        for suffix in ".mat", ".tfm", ".txt":
            still.export("affine", f"affine{suffix}")
        for suffix in ".csv", ".json":
            still.export("overlap", f"dice{suffix}", fixed="scan.nii", moving="scan.nii")
        for suffix in ".flo", ".png", ".json", ".nii":
            flow.save(f"flow{suffix}")
    assert all(map(written_by_us, STORED.rglob("*.h5")))


def test_the_files_of_other_programs_are_kept(still):
    names = ["a.nii", "a.nii.gz", "a.nrrd", "a.mha", "a.tif"]
    for name in names:
        sitk.WriteImage(sitk.GetImageFromArray(PIXELS), name)
    nibabel.Nifti1Image(PIXELS, np.eye(4)).to_filename("b.nii")
    nibabel.Nifti1Image(PIXELS, np.eye(4)).to_filename("b.nii.gz")
    nibabel.MGHImage(PIXELS[..., None], np.eye(4)).to_filename("b.mgz")
    tifffile.imwrite("b.tif", PIXELS)
    Image.fromarray(PIXELS).save("b.png", dpi=(300, 300))
    Image.fromarray(PIXELS).save("b.jpg")
    np.save("b.npy", PIXELS.T)
    Path("c.nii.gz").write_bytes(gzip.compress(Path("b.nii").read_bytes(), mtime=0))
    Path("c.zarr/raw").mkdir(parents=True)
    Path("c.zarr/.zgroup").write_text('{"zarr_format": 2}')
    for name in "d.h5", "d.zarr":  # Ours, until the user added to them.
        still.apply("scan.nii", name)
    Path("d.zarr/labels").mkdir()
    with h5py.File("d.h5", "a") as file:
        file["notes"] = [1]
    for path in Path().glob("[a-d].*"):
        with pytest.raises(InputError, match=f"{path}: holds data that claire did not write"):
            still.apply("scan.nii", path)
    Path("points.csv").write_text("x,y\n1,2\n")
    Path("clicked.csv").write_text("x,y\n3,4.5\n")
    with pytest.raises(InputError, match="did not write"):
        still.apply("points.csv", "clicked.csv")


@pytest.mark.parametrize("name", ["summary.json", "report.html", "warped.png", "checkpoint.h5"])
def test_overwrite_spares_a_users_file_in_the_folder(still, name):
    Image.fromarray(PIXELS).save(name, "PNG")
    with pytest.raises(InputError, match=f"{name}: holds data"):
        claire_mpi.register("scan.nii", "scan.nii", ".", overwrite=True)


def test_our_own_output_is_kept_while_it_is_an_input(still):
    still.apply("scan.nii", "data.nii")
    fields = "type: uint8\ndimension: 2\nsizes: 24 26\nencoding: raw\nbyte skip: 352"
    Path("a.nhdr").write_text(f"NRRD0004\n{fields}\ndata file: data.nii\n\n")
    fields = "NDims = 2\nDimSize = 24 26\nElementType = MET_UCHAR\nHeaderSize = 352"
    Path("a.mhd").write_text(f"{fields}\nElementDataFile = data.nii\n")
    for header in "a.nhdr", "a.mhd":
        with pytest.raises(InputError, match="data.nii: is an input"):
            still.apply(header, "data.nii")
    still.save("out")
    for start in {"initial": "inverse:out/warp.nii.gz"}, {"warm_start": "out"}:
        with pytest.raises(InputError, match="is an input"):
            claire_mpi.register("scan.nii", "scan.nii", "out", overwrite=True, **start)


def test_workflows_replace_their_own_files_and_no_others(still):
    frames = np.stack([PIXELS] * 3, -1)[:, :, None]
    claire_mpi.series(frames, "series", **RIGID)
    claire_mpi.atlas(["scan.nii"] * 2, "atlas", rounds=1, **RIGID)
    mine = [Path("series/maps/tstat.txt"), Path("atlas/maps/002-scan/notes.txt")]
    for path in mine:
        path.write_text("mine")
    claire_mpi.series(frames[..., :2], "series", overwrite=True, **RIGID)
    claire_mpi.atlas([PIXELS] * 2, "atlas", rounds=1, overwrite=True, **RIGID)
    assert {path.name for path in Path("series/maps").iterdir()} == {
        "000.h5",
        "001.h5",
        "tstat.txt",
    }
    assert list(Path("atlas/maps").glob("*-scan/*")) == mine[1:]
    assert not Path("atlas/maps/001-scan").exists()
    assert json.loads(Path("atlas/maps/002-image/summary.json").read_text())["trusted"]

    Path("pairs.csv").write_text("scan.nii,scan.nii\n")
    shutil.copy("pairs.csv", "summary.csv")
    with pytest.raises(InputError, match="summary.csv: holds data"):
        claire_mpi.batch("pairs.csv", ".", **RIGID)
