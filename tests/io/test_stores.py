"""OME-Zarr and N5 stores, made here chunk by chunk, and images reduced while they are read."""

import gzip
import json
import shutil
import struct
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import assert_reads, block_of, frames_of, layouts, noise, on_first

from claire_mpi.errors import InputError
from claire_mpi.io import images
from claire_mpi.io.geometry import LPS
from claire_mpi.io.headers import read_header
from claire_mpi.io.images import open_image
from claire_mpi.io.placement import place_pair
from claire_mpi.io.reduction import reduced
from claire_mpi.parallel.layout import Layout

DATA = noise((8, 12, 16), "u2")  # z, y, x
KINDS = {"t": "time", "c": "channel"}


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())


def zarr_array(folder, data, version):
    """In two chunks along the first axis."""
    chunk, rest = [len(data) // 2, *data.shape[1:]], ["0"] * (data.ndim - 1)
    if version == "0.4":
        plain = {"compressor": None, "filters": None, "order": "C", "dtype": "<u2"}
        put(
            folder / ".zarray",
            {"zarr_format": 2, "shape": data.shape, "chunks": chunk, "fill_value": 0} | plain,
        )
    else:
        grid = {"name": "regular", "configuration": {"chunk_shape": chunk}}
        codecs = [{"name": "bytes", "configuration": {"endian": "little"}}]
        fields = {"zarr_format": 3, "node_type": "array", "shape": data.shape, "fill_value": 0}
        fields |= {"data_type": "uint16", "chunk_grid": grid, "codecs": codecs}
        put(folder / "zarr.json", fields | {"chunk_key_encoding": {"name": "default"}})
    for number, half in enumerate(np.split(data.astype("<u2"), 2)):
        name = (
            ".".join([str(number), *rest])
            if version == "0.4"
            else "/".join(["c", str(number), *rest])
        )
        put(folder / name, half.tobytes())


def moves(scale, translation=None):
    found = [{"type": "scale", "scale": scale}]
    return found + [{"type": "translation", "translation": translation}] * bool(translation)


def store(folder, levels, names="zyx", version="0.4", unit="micrometer", shared=None, **others):
    units = {"t": {"unit": "millisecond"}, "c": {}}
    axes = [
        {"name": n, "type": KINDS.get(n, "space")} | units.get(n, {"unit": unit}) for n in names
    ]
    scales = {"axes": axes, "datasets": [], "coordinateTransformations": shared}
    for number, (data, placed) in enumerate(levels):
        zarr_array(folder / f"s{number}", data, version)
        scales["datasets"].append({"path": f"s{number}", "coordinateTransformations": placed})
    if version == "0.4":
        put(folder / ".zattrs", {"multiscales": [scales | {"version": version}]} | others)
    else:
        ome = {"version": version, "multiscales": [scales]} | others
        put(
            folder / "zarr.json",
            {"zarr_format": 3, "node_type": "group", "attributes": {"ome": ome}},
        )


def n5(folder, data, **attributes):
    shape = data.shape[::-1]
    fields = {"dimensions": shape, "blockSize": shape, "dataType": "uint16"}
    put(folder / "attributes.json", fields | {"compression": {"type": "gzip"}} | attributes)
    head = struct.pack(">2H3I", 0, 3, *shape)
    put(folder / "0/0/0", head + gzip.compress(data.astype(">u2").tobytes()))


def lps(sizes, origin=(0, 0, 0)):
    affine = np.diag([*sizes, 1.0])
    affine[:3, 3] = origin
    return LPS @ affine


def means(data, *factors):
    shape = [n for size, f in zip(data.shape, factors, strict=True) for n in (size // f, f)]
    return data.reshape(shape).mean(axis=(1, 3, 5))


@pytest.mark.mpi
@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_axes_units_scales_and_offsets(comm, shared_tmp, version):
    data = noise((2, 3, *DATA.shape), "u2")
    level = data.swapaxes(2, 4), moves([50, 1, 1, 2, 4], [0, 0, 10, 20, 30])
    how = {"shared": moves([1, 1, 2, 2, 2]), "omero": {"channels": [{"label": n} for n in "abc"]}}
    on_first(comm, lambda: store(shared_tmp, [level], "tcxyz", version, "centimeter", **how))
    image = assert_reads(
        comm, shared_tmp, data[1, 2].T, lps((20, 40, 80), (200, 400, 600)), frame=5
    )
    assert (image.metadata.shape, image.metadata.names, image.time_step) == (
        (2, 3),
        (*"abc",),
        0.05,
    )
    assert_reads(comm, f"{shared_tmp}/s0:time=1:channel=b", data[1, 1].T, image.geometry.affine)


def test_only_the_chunks_of_a_box_are_read(comm, tmp_path):
    store(tmp_path, [(DATA, moves([1, 1, 1]))])
    put(tmp_path / "s0/1.0.0", b"spoilt")
    image = open_image(tmp_path, comm)
    np.testing.assert_array_equal(image.read_box(comm, np.s_[0:4, 0:12, 0:16]), DATA[:4])
    with pytest.raises(InputError, match="a chunk is damaged"):
        frames_of(comm, image)


def test_an_offset_between_two_stores_is_kept(comm, tmp_path):
    store(tmp_path / "a", [(DATA, moves([1, 1, 1]))])
    store(tmp_path / "b", [(DATA, moves([1, 1, 1], [0, 0, 3]))])
    pair = [open_image(tmp_path / name, comm) for name in "ab"]
    place_pair(*pair)
    assert [image.geometry.affine[0, 3] for image in pair] == [0, -3e-3]


@pytest.mark.parametrize(
    ("root", "own", "origin"),
    [
        ({}, {"pixelResolution": {"unit": "mm", "dimensions": [1, 2, 6]}}, (0, 0, 0)),
        (
            {"pixelResolution": {"unit": "mm", "dimensions": [9, 9, 9]}},
            {"pixelResolution": [0.5, 1, 6], "downsamplingFactors": [2, 2, 1]},
            (0.25, 0.5, 0),
        ),
        ({"units": ["cm"] * 3}, {"resolution": [0.1, 0.2, 0.6], "offset": [1, 2, 3]}, (10, 20, 30)),
        (
            {},
            {"transform": {"scale": [6, 2, 1], "translate": [9, 8, 7], "units": ["mm"] * 3}},
            (7, 8, 9),
        ),
        (
            {},
            {"pixelWidth": 0.1, "pixelHeight": 0.2, "pixelDepth": 0.6, "pixelUnit": "cm"},
            (0,) * 3,
        ),
    ],
)
def test_n5_in_each_programs_attributes(comm, tmp_path, root, own, origin):
    put(tmp_path / "attributes.json", {"n5": "2.0.0"} | root)
    n5(tmp_path / "c0/raw", DATA, **own)
    for source in tmp_path, tmp_path / "c0/raw":
        assert not assert_reads(comm, source, DATA.T, lps((1, 2, 6), origin)).notices
    n5(tmp_path / "c1/raw", DATA)
    with pytest.raises(InputError, match="N5 group of 2 images; name one, such as .*c0/raw"):
        read_header(tmp_path)


@pytest.mark.parametrize("turn", [1, -1])
def test_n5_with_the_attributes_of_ome_zarr(comm, tmp_path, turn):
    axes = [{"name": name, "unit": "millimeter"} for name in "xyz"[::turn]]
    level = {"path": "s0", "coordinateTransformations": moves([1, 2, 6][::turn], [7, 8, 9][::turn])}
    put(
        tmp_path / "attributes.json",
        {"n5": "4", "multiscales": [{"axes": axes, "datasets": [level]}]},
    )
    n5(tmp_path / "s0", DATA)
    assert not assert_reads(comm, tmp_path, DATA.T, lps((1, 2, 6), (7, 8, 9))).notices


def test_channels_are_no_slices_where_a_bare_array_names_them(comm, tmp_path):
    n5(tmp_path / "a.n5", DATA, pixelWidth=2, pixelHeight=2, pixelUnit="nm", numChannels=8)
    zarr_array(tmp_path / "a.zarr", DATA, "0.4")
    put(tmp_path / "a.zarr/.zattrs", {"_ARRAY_DIMENSIONS": ["y", "x", "channel"]})
    assert_reads(comm, f"{tmp_path}/a.n5:channel=5", DATA[5].T)
    assert_reads(comm, f"{tmp_path}/a.zarr:channel=5", DATA[..., 5].T)


@pytest.mark.parametrize("kind", ["stated", "unstated", "picked", "n5"])
def test_a_stored_level_serves_and_lies_rightly(comm, tmp_path, kind):
    """A ramp shows a shift of a level, and its other voxels show which level was read."""
    ramp = np.tensordot([400, 40, 4], np.indices((8, 12, 16)), 1)
    coarse = ramp[::2, ::2, ::2] if kind == "picked" else means(ramp, 2, 2, 2)
    if kind == "n5":
        put(tmp_path / "attributes.json", {"n5": "2", "resolution": [1] * 3, "unit": "um"})
        n5(tmp_path / "s0", ramp), n5(tmp_path / "s1", coarse + 1, downsamplingFactors=[2] * 3)
    else:
        shift = [0.5] * 3 if kind == "stated" else None
        store(tmp_path, [(ramp, moves([1] * 3)), (coarse + 1, moves([2] * 3, shift))])
    found = frames_of(comm, reduced(open_image(tmp_path, comm), 2e-3))[0]
    np.testing.assert_allclose(found[:-1, :-1, :-1], means(ramp, 2, 2, 2)[:-1, :-1, :-1] + 1)
    finer = reduced(open_image(tmp_path, comm), 1.6e-3)
    assert frames_of(comm, finer).mean() == pytest.approx(ramp.mean())


@pytest.mark.mpi
def test_reducing_gives_the_means_and_leaves_missing_voxels_out(comm, monkeypatch):
    monkeypatch.setattr(images, "_STREAM_VOXELS", 200)
    data = np.float32(noise((16, 12, 20)))
    data[0, 0, 0], data[4:8] = np.nan, np.nan
    expected = means(data, 2, 2, 2)
    expected[0, 0, 0] = np.nanmean(data[:2, :2, :2])
    image = open_image(data, comm)
    small = reduced(image, 2)
    np.testing.assert_allclose(small.geometry.affine[:3], np.c_[2 * np.eye(3), [0.5] * 3])
    for layout in layouts(comm, small.geometry.shape):
        found = small.read(layout, missing=np.nan)
        np.testing.assert_allclose(found, block_of(layout, expected), rtol=1e-6)
    assert "NaN" in image.notices[0] and reduced(image, 1.4) is image


@given(st.tuples(*[st.integers(4, 19)] * 2), st.floats(1.5, 6))
def test_reducing_keeps_the_mean_and_the_field_of_view(comm, shape, spacing):
    data = noise(shape, "f8")
    small = reduced(open_image(data, comm), spacing)
    geometry = small.geometry
    assert small.read(Layout(comm, geometry.shape), "f8").mean() == pytest.approx(data.mean())
    end = geometry.to_world @ [*np.subtract(geometry.shape, 0.5), 1]
    np.testing.assert_allclose(end[:2], np.subtract(shape, 0.5))


def edited(old, new, name=".zattrs"):
    return lambda at: (at / name).write_text((at / name).read_text().replace(old, new))


def hollow(folder):
    edited("[8, 12, 16]", "[4000, 4000, 4000]", "s0/.zarray")(folder)
    for chunk in folder.glob("s0/*.0"):
        chunk.unlink()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda at: shutil.rmtree(at / "s0"), "level 's0' is missing"),
        (lambda at: (at / ".zattrs").unlink(), "copy hidden files"),
        (edited("{", "["), "not valid JSON"),
        (edited('"path"', '"name"'), "lack 'path'"),
        (edited("[1, 1, 1]", "[1, 1]"), "3 numbers"),
        (edited("[1, 1, 1]", "[1, 0, 1]"), "singular"),
        (edited('"z"', '"y"'), "distinct axes"),
        (edited("null", '{"id": "lzma"}', "s0/.zarray"), "cannot be opened.*lzma"),
        (edited("[8, 12, 16]", "[4000, 4000, 4000]", "s0/.zarray"), "stores only 1,536"),
        (hollow, "none was ever written"),
    ],
)
def test_invalid_stores(tmp_path, spoil, cause):
    store(tmp_path / "a.zarr", [(DATA, moves([1, 1, 1]))])
    spoil(tmp_path / "a.zarr")
    with pytest.raises(InputError, match=f"a.zarr: .*{cause}"):
        read_header(tmp_path / "a.zarr")


def test_a_missing_library_is_named_with_its_command(tmp_path, monkeypatch):
    store(tmp_path, [(DATA, moves([1, 1, 1]))])
    monkeypatch.setitem(sys.modules, "tensorstore", None)
    with pytest.raises(InputError, match="pip install tensorstore"):
        read_header(tmp_path)


def test_published_examples(claire_data):
    for path in claire_data.glob("ome-zarr/invalid/*"):
        with pytest.raises(InputError, match="Zarr"):
            read_header(path)
    for path in claire_data.glob("ome-zarr/valid/image*"):
        assert set(read_header(path).geometry.spacing) == {1e-3}
    spacing = read_header(claire_data / "lightsheet/fix.n5").geometry.spacing
    assert spacing == pytest.approx((1.68e-3, 1.84e-3, 1.84e-3))
