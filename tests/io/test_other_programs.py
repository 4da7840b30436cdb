"""Files as other programs' specifications have them, written here without our code."""

import json
import struct

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import tensorstore
import tifffile
from samples import assert_reads, oblique
from test_stores import DATA, lps, moves, n5, put, store

import claire_mpi
from claire_mpi.errors import InputError
from claire_mpi.io.headers import read_header
from claire_mpi.io.points import read_points
from claire_mpi.io.transforms import read_transform


def edit_json(path, change):
    content = json.loads(path.read_text())
    change(content)
    put(path, content)


BLOSC = {"cname": "zstd", "clevel": 3, "shuffle": 1}


@pytest.mark.parametrize(
    ("driver", "metadata", "file", "settings"),
    [
        ("n5", {"compression": {"type": "blosc", **BLOSC}}, "attributes.json", "compression"),
        (
            "n5",
            {"compression": {"type": "gzip", "useZlib": True}},
            "attributes.json",
            "compression",
        ),
        ("n5", {"compression": {"type": "zstd"}}, "attributes.json", "compression"),
        ("zarr", {"compressor": {"id": "blosc", **BLOSC}}, ".zarray", "compressor"),
        ("zarr", {"compressor": {"id": "zstd"}}, ".zarray", "compressor"),
        ("zarr3", {"codecs": [{"name": "blosc"}]}, "zarr.json", "codecs"),
        ("zarr3", {"codecs": [{"name": "zstd"}]}, "zarr.json", "codecs"),
    ],
)
def test_unknown_settings_of_a_compressor(comm, tmp_path, driver, metadata, file, settings):
    data = DATA.T if driver == "n5" else DATA
    spec = {"driver": driver, "kvstore": f"file://{tmp_path}/", "metadata": metadata}
    tensorstore.open(spec, create=True, dtype=data.dtype, shape=data.shape).result()[...] = data

    def add_a_key(content):
        found = content[settings]
        (found[-1]["configuration"] if driver == "zarr3" else found)["nthreads"] = 1

    edit_json(tmp_path / file, add_a_key)
    assert_reads(comm, tmp_path, DATA.T)


def test_n5_packed_by_lz4_java(comm, tmp_path):
    n5(tmp_path, DATA, compression={"type": "lz4", "blockSize": 65536}, blockSize=[16, 12, 5])
    for number, part in enumerate(np.split(DATA.astype(">u2"), [5])):
        plain, content = part.tobytes(), struct.pack(">2H3I", 0, 3, *part.shape[::-1])
        packed = imagecodecs.lz4_encode(plain[100:])
        blocks = (0x16, plain[:100], 100), (0x26, packed, len(plain) - 100), (0x16, b"", 0)
        for method, data, size in blocks:
            content += b"LZ4Block" + struct.pack("<B3I", method, len(data), size, 0) + data
        put(tmp_path / f"0/0/{number}", content)
    assert_reads(comm, tmp_path, DATA.T)
    put(tmp_path / "0/0/1", content[:150])
    with pytest.raises(InputError, match="a chunk is damaged"):
        assert_reads(comm, tmp_path, DATA.T)


def test_bigstitcher_has_its_voxel_sizes_in_xml(tmp_path):
    views = "".join(
        f"<ViewSetup><id>{n}</id><voxelSize><unit>um</unit><size>1 2 {3 + n}</size></voxelSize>"
        "</ViewSetup>"
        for n in range(2)
    )
    for name in "a.n5", "b.h5":
        loader = f"<ImageLoader><path>{name}</path></ImageLoader>"
        put(tmp_path / f"{name}.xml", f"<SpimData>{loader}{views}</SpimData>".encode())
    put(tmp_path / "a.n5/setup1/timepoint0/attributes.json", {"resolution": [1, 1, 1]})
    n5(tmp_path / "a.n5/setup1/timepoint0/s0", DATA, downsamplingFactors=[1, 1, 1])
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["t00000/s01/0/cells"] = DATA
    for name in "a.n5", "b.h5":
        assert read_header(tmp_path / name).geometry.spacing == pytest.approx((4e-3, 2e-3, 1e-3))


@pytest.mark.parametrize(
    ("words", "codes"),
    [
        (("superior-to-inferior", "left-to-right", "anterior-to-posterior"), "PRI"),
        (("rostral-to-caudal", "dorsal-to-ventral", "right-to-left"), "LIP"),
        (("proximal-to-distal", "dorsal-to-ventral", "right-to-left"), None),
    ],
)
def test_zarr_axes_run_as_they_state(comm, tmp_path, words, codes):
    def orient(content):
        for axis, word in zip(content["multiscales"][0]["axes"], words, strict=True):
            axis["orientation"] = {"type": "anatomical", "value": word} if codes == "PRI" else word

    source, copy = tmp_path / "a.zarr", tmp_path / "b.zarr"
    store(source, [(DATA, moves([3, 2, 1], [5, 6, 7]))])
    edit_json(source / ".zattrs", orient)
    header = read_header(source)
    if codes is None:
        assert "ignored" in header.notices[0]
        np.testing.assert_allclose(
            header.geometry.affine, lps((1e-3, 2e-3, 3e-3), (7e-3, 6e-3, 5e-3))
        )
        return
    assert "".join(nibabel.aff2axcodes(header.geometry.affine)) == codes
    claire_mpi.compose(np.eye(4), reference=source).apply(source, copy)
    assert "geometry" not in json.loads((copy / ".zattrs").read_text())["claire_mpi"]
    assert_reads(comm, copy, DATA.T, header.geometry.affine)


@pytest.mark.parametrize(
    ("calibration", "values"),
    [
        ({"cf": 0, "c0": -32768.0, "c1": 1.0}, DATA - 32768.0),
        ({"cf": 1, "c0": 1.0, "c1": 2.0, "c2": 0.5}, 1 + 2 * DATA + 0.5 * DATA**2.0),
        ({"cf": 20}, DATA),
    ],
)
def test_imagej_calibrates_values_and_states_no_distance(comm, tmp_path, calibration, values):
    for k, plane in enumerate(DATA):
        how = {"imagej": True, "resolution": (2, 2), "metadata": calibration | {"unit": "um"}}
        tifffile.imwrite(tmp_path / f"{k}.tif", plane, **how)
    image = assert_reads(comm, tmp_path, values.T)
    assert image.geometry.spacing == pytest.approx([5e-4] * 3)
    assert len(image.notices) == 1 and "no distance between its slices" in image.notices[0]


def test_spm_deformations_hold_positions(tmp_path):
    affine, matrix = oblique(), oblique((1.1, 0.9, 1), (5, -8, 10), (1, -2, 3))
    nodes = np.moveaxis(np.indices((5, 6, 7, 1)), 0, -1)[..., :3]
    there = nibabel.affines.apply_affine(matrix @ affine, nodes)
    for name in "Mapping", "":
        field = nibabel.Nifti1Image(there.astype("f4"), affine)
        field.header.set_intent("vector", name=name)
        field.to_filename(tmp_path / f"y_{name}.nii")
    here = nibabel.affines.apply_affine(affine, nodes).reshape(-1, 3)
    found = claire_mpi.load(tmp_path / "y_Mapping.nii").apply_points(here, inverse=True)
    np.testing.assert_allclose(found, there.reshape(-1, 3), atol=1e-4)
    with pytest.raises(InputError, match="seems to hold positions"):
        claire_mpi.load(tmp_path / "y_.nii")


@pytest.mark.parametrize(
    "text",
    [
        "# 3dAllineate parameters:\n0 1 0 0 0 0 1 1 1 0 0 0",
        "-3 2 1 4 5 6 1.1 0.9 1 0 0.02 0",
        "1 0 0 0 0 1\n0 0 0 0 1 0",
    ],
)
def test_afni_parameters_are_refused(tmp_path, text):
    (tmp_path / "a.1D").write_text(text)
    with pytest.raises(InputError, match="-1Dmatrix_save"):
        read_transform(tmp_path / "a.1D")


@pytest.mark.parametrize(
    "text",
    [
        '"x" "y" "z"\n"7" 1.5 2 3\n"3" 4 5 6\n',
        "x,y,z\n1,1.5,2,3\n2,4,5,6\n",
        "x\ty\tz\napex\t1.5\t2\t3\nbase\t4\t5\t6\n",
    ],
)
def test_rows_with_names_as_r_writes_them(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert read_points(tmp_path / "a.txt").points.T.tolist() == [[1.5, 2, 3], [4, 5, 6]]
