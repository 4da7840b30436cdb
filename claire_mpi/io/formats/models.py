"""Surface models as 3D Slicer and other viewers have them. No MPI here.

OBJ, PLY, OFF and VTK polydata are edited where their vertices stand, so that colours, textures and
all else stay. meshio reads the other formats, and converts between formats. Stored normals are
dropped: they would no longer fit, and viewers make their own.
"""

import io
import os
import re
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields

from claire_mpi.io.voxels import Unusable
from claire_mpi.kernels.library import Array

SUFFIXES = (".vtk", ".vtu", ".stl", ".ply", ".obj", ".off")
_COLOURS = ("red", "green", "blue", "alpha")
_NORMALS = ("nx", "ny", "nz", "Normals", "facet_normals")
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_PLY_TYPES |= {"float": "f4", "double": "f8"}
_MARK = re.compile(rb"SPACE=(RAS|LPS)")


@dataclass
class Model:
    """`points` (n, 3) are in the file's own frame, which `space` names if the file does.

    `edited(points)` returns the file with other points. `converted()` returns meshio's mesh; it
    is None where meshio cannot hold the model. `rich` says that it has more than points and cells.
    """

    points: Array
    edited: Callable[[Array], bytes]
    converted: Callable[[], Any] | None
    rich: bool = False
    space: str | None = None


def read(content: bytes, suffix: str) -> Model:
    if suffix == ".vtk" and re.search(rb"DATASET\s+STRUCTURED_POINTS", content[:1000]):
        raise Unusable("is an image, and VTK is read for meshes only; save it as NRRD or MetaImage")
    if suffix == ".vtk" and re.search(rb"DATASET\s+POLYDATA", content[:1000]):
        model = _polydata(content)
    elif reader := {".obj": _obj, ".ply": _ply, ".off": _off, ".stl": _stl}.get(suffix):
        model = reader(content)
    else:
        model = _through_meshio(content, suffix)
    if stated := _MARK.search(content[:4000]):
        model.space = stated[1].decode().lower()
    return model


def written(model: Model, own: str, suffix: str, points: Array, space: str) -> bytes:
    """Return a file of the format `suffix` for a model whose format was `own`."""
    if suffix == own:
        content = model.edited(points)
    else:
        assert model.converted is not None
        content = _from_meshio(model.converted(), points, suffix)
    # meshio cannot read the mark of a .vtu file, so it gets one only if the input had.
    unmarked = suffix == ".off" or (suffix == ".vtu" and not model.space)
    if unmarked or _MARK.search(content[:4000]):
        return content
    return _marked(content, suffix, space.upper().encode())


def _marked(content: bytes, suffix: str, space: bytes) -> bytes:
    """State the frame as 3D Slicer does, which would otherwise take LPS."""
    mark = b"SPACE=" + space
    if suffix == ".obj":
        return b"# " + mark + b"\n" + content
    if suffix == ".stl":
        return (content[:69].rstrip(b"\0 ") + b" " + mark).ljust(80) + content[80:]
    if suffix == ".vtu":
        array = b'<Array type="String" Name="SPACE" NumberOfTuples="1" format="ascii">'
        field = b"<FieldData>" + array + b"%d %d %d 0</Array></FieldData>\n" % tuple(space)
        return content.replace(b"<Piece", field + b"<Piece", 1)
    first, second, rest = content.split(b"\n", 2)
    if suffix == ".vtk":
        return b"\n".join([first, second[:240].rstrip() + b" " + mark, rest])
    return b"\n".join([first, second, b"comment " + mark + b"\r" * second.endswith(b"\r"), rest])


def _with_points(lines: list[bytes], rows: list[int], columns: list[int], points: Array) -> bytes:
    """Join lines of text, with the words at these rows and columns replaced."""
    lines = list(lines)
    for row, point in zip(rows, points.tolist(), strict=True):
        words = lines[row].split()
        for column, value in zip(columns, point, strict=True):
            words[column] = b"%.9g" % value
        lines[row] = b" ".join(words) + b"\r" * lines[row].endswith(b"\r")
    return b"\n".join(lines)


def _numbers(lines: list[bytes], rows: list[int], columns: list[int]) -> Array:
    words = (lines[row].split() for row in rows)
    return np.array([[float(row[c]) for c in columns] for row in words]).reshape(-1, len(columns))


def _of_faces(points: Array, faces: list[list[int]]) -> Any:
    """Return meshio's mesh of these polygons."""
    import meshio

    kinds = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}
    sizes = sorted(set(map(len, faces)))
    cells = [(kinds.get(n, "polygon"), [face for face in faces if len(face) == n]) for n in sizes]
    return meshio.Mesh(points, [(kind, np.array(block, np.int32)) for kind, block in cells])


def _obj(content: bytes) -> Model:
    lines = [
        re.sub(rb"(\d/-?\d+)/-?\d+|//-?\d+", rb"\1", line) if line.lstrip()[:1] == b"f" else line
        for line in content.removeprefix(b"\xef\xbb\xbf").split(b"\n")
        if line.split()[:1] != [b"vn"]
    ]
    kinds = [b"".join(line.split()[:1]) for line in lines]
    rows = [row for row, kind in enumerate(kinds) if kind == b"v"]
    points = _numbers(lines, rows, [1, 2, 3])

    def converted() -> Any:
        faces, above = [], 0
        for line, kind in zip(lines, kinds, strict=True):
            above += kind == b"v"
            if kind == b"f":
                corners = [int(word.split(b"/")[0]) for word in line.split(b"#")[0].split()[1:]]
                faces.append([n - 1 if n > 0 else above + n for n in corners])
        return _of_faces(points, faces)

    rich = bool({b"vt", b"usemtl", b"l"} & {*kinds}) or any(lines[r].split()[6:] for r in rows[:1])
    return Model(points, lambda new: _with_points(lines, rows, [1, 2, 3], new), converted, rich)


def _off(content: bytes) -> Model:
    lines = content.split(b"\n")
    filled = [row for row, line in enumerate(lines) if line.split(b"#")[0].strip()]
    head = re.fullmatch(rb"((?:ST)?C?)OFF\s*([\d\s]*)", lines[filled[0]].split(b"#")[0].strip())
    if head is None:
        raise Unusable("is not a text OFF file in three dimensions and without normals")
    if not head[2] and len(filled) < 2:
        raise EOFError
    counts, body = (head[2], filled[1:]) if head[2] else (lines[filled[1]], filled[2:])
    vertices, polygons = map(int, counts.split()[:2])
    if len(body) < vertices + polygons:
        raise EOFError
    rows, faces = body[:vertices], [lines[row].split() for row in body[vertices:][:polygons]]
    points = _numbers(lines, rows, [0, 1, 2])
    return Model(
        points,
        lambda new: _with_points(lines, rows, [0, 1, 2], new),
        lambda: _of_faces(points, [list(map(int, face[1 : 1 + int(face[0])])) for face in faces]),
        bool(head[1]) or any(len(face) > 1 + int(face[0]) for face in faces[:1]),
    )


def _ply(content: bytes) -> Model:
    end = re.search(rb"^\s*end_header[ \t]*\r?\n", content, re.M)
    if end is None:
        raise EOFError
    head, body = content[: end.end()], content[end.end() :]
    form = re.search(rb"^format (ascii|binary_little|binary_big)", head, re.M)
    element = re.search(rb"^element (\w+) +(\d+)(.*?)(?=^element|end_header)", head, re.M | re.S)
    if not form or not element or element[1] != b"vertex" or b"property list" in element[3]:
        raise Unusable("is not a PLY file that begins with a plain table of vertices")
    order: Any = ">" if b"big" in form[1] else "<"
    count = int(element[2])
    properties = re.findall(r"^property +(\w+) +(\S+)", element[3].decode("latin-1"), re.M)
    dtype = np.dtype(
        [(name, np.dtype(_PLY_TYPES.get(t, t)).newbyteorder(order)) for t, name in properties]
    )
    names = [name for _, name in properties]
    kept = [name for name in names if name not in _NORMALS]
    bare = re.sub(rb"(?m)^property +\w+ +n[xyz]\s*\n", b"", element[3])
    head = head[: element.start(3)] + bare + head[element.end(3) :]
    if any(dtype[axis].kind != "f" for axis in "xyz"):
        raise Unusable("holds its vertices as integers; save them as float")

    if form[1] == b"ascii":
        lines = [line for line in body.split(b"\n") if line.strip()] + [b""]
        if len(lines) <= count:
            raise EOFError
        columns, rows = [kept.index(axis) for axis in "xyz"], list(range(count))
        for row in rows if kept != names else ():
            words = zip(names, lines[row].split(), strict=True)
            lines[row] = b" ".join(word for name, word in words if name in kept)
        points = _numbers(lines, rows, columns)

        def edited(new: Array) -> bytes:
            return head + _with_points(lines, rows, columns, new)
    else:
        table = repack_fields(np.frombuffer(body, dtype, count)[kept]).copy()
        points = np.column_stack([table[axis] for axis in "xyz"]).astype(float)

        def edited(new: Array) -> bytes:
            table["x"], table["y"], table["z"] = new.T
            return head + table.tobytes() + body[count * dtype.itemsize :]

    rich = len(kept) > 3 or head.count(b"\nproperty") > len(kept) + 1
    return Model(points, edited, lambda: _to_meshio(content, ".ply"), rich)


def _stl(content: bytes) -> Model:
    model, facet = _through_meshio(content, ".stl"), np.dtype([("", "V48"), ("colour", "u2")])
    if len(content) != 84 + 50 * int.from_bytes(content[80:84], "little"):
        return model
    colours = np.frombuffer(content, facet, offset=84)["colour"]

    def edited(new: Array) -> bytes:
        facets = np.frombuffer(model.edited(new), facet, offset=84).copy()
        facets["colour"] = colours
        return content[:84] + facets.tobytes()

    return Model(model.points, edited, model.converted, bool(colours.any()))


def _polydata(content: bytes) -> Model:
    """VTK's legacy surfaces and tracts, which meshio does not read."""
    binary = content.split(b"\n", 3)[2].strip().upper() == b"BINARY"
    found = re.search(rb"\nPOINTS +(\d+) +(float|double) *\r?\n", content)
    if found is None:
        raise Unusable("holds no POINTS of type float or double")
    count = 3 * int(found[1])

    def numbers(text: bytes, start: int, kind: bytes, count: int) -> tuple[Array, bytes]:
        """Those that begin at `start`, and what follows them."""
        dtype = np.dtype(">f4" if kind == b"float" else ">f8")
        if binary:
            return np.frombuffer(text, dtype, count, start), text[start + count * dtype.itemsize :]
        words = text[start:].split(None, count)
        return np.array(words[:count], dtype), b"\n" + b"".join(words[count:])

    values, rest = numbers(content, found.end(), found[2], count)
    # Each list of normals is as long as the POINT_DATA or CELL_DATA that it stands under.
    while normals := re.search(rb"\nNORMALS +\S+ +(float|double) *\r?\n", rest):
        above = rest[: normals.start()]
        length = int(re.findall(rb"(?:POINT|CELL)_DATA +(\d+)", above)[-1])
        below = numbers(rest, normals.end(), normals[1], 3 * length)[1]
        rest = above + re.sub(rb"\A\s*METADATA.*?\r?\n\r?\n", b"\n", below, flags=re.DOTALL)

    def edited(new: Array) -> bytes:
        rows, text = new.astype(values.dtype), io.BytesIO()
        if not binary:
            np.savetxt(text, rows, "%.9g")
        points = rows.tobytes() if binary else text.getvalue().rstrip()
        return content[: found.end()] + points + rest

    return Model(values.reshape(count // 3, 3).astype(float), edited, None)


def _through_meshio(content: bytes, suffix: str) -> Model:
    if suffix == ".vtu":  # meshio knows no arrays of strings, such as 3D Slicer's mark.
        xml, appended, data = content.partition(b"<AppendedData")
        xml = re.sub(rb'<(?:Data)?Array type="String"', b'<DataArray type="UInt8"', xml)
        content = xml.replace(b"</Array>", b"</DataArray>") + appended + data
    mesh = _to_meshio(content, suffix)
    space = bytes(mesh.field_data.pop("SPACE", b""))[:3].decode().lower()
    points = np.array(mesh.points, float).reshape(len(mesh.points), -1)[:, :3]
    return Model(
        np.pad(points, [(0, 0), (0, 3 - points.shape[1])]),
        lambda new: _from_meshio(mesh, new, suffix),
        lambda: mesh,
        bool(mesh.point_data or mesh.cell_data),
        space if space in ("ras", "lps") else None,
    )


def _to_meshio(content: bytes, suffix: str) -> Any:
    with TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        (path := Path(folder, f"mesh{suffix}")).write_bytes(content)
        # meshio.read itself would end the process on a damaged file.
        mesh = import_module(f"meshio{suffix}").read(os.fspath(path))
    for name in _NORMALS:
        mesh.point_data.pop(name, None)
        mesh.cell_data.pop(name, None)
    # VTK's arrays come big-endian, which the other writers do not take.
    for block in mesh.cells:
        block.data = _native(block.data)
    for name, values in mesh.point_data.items():
        signed = name in _COLOURS and values.dtype == np.int8  # meshio's reading of PLY's uchar
        mesh.point_data[name] = values.astype(np.uint8) if signed else _native(values)
    return mesh


def _from_meshio(mesh: Any, points: Array, suffix: str) -> bytes:
    mesh.points = points.astype(np.promote_types(mesh.points.dtype, np.float32))
    if suffix == ".stl" and {block.type for block in mesh.cells} & {"quad", "polygon"}:
        raise Unusable("STL holds triangles alone, and this mesh has other polygons")
    if suffix == ".stl" and "triangle" not in mesh.cells_dict:
        raise Unusable("STL holds triangles alone, and this mesh has none")
    how = {"binary": True} if suffix == ".stl" else {}
    with TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        path = Path(folder, f"mesh{suffix}")
        import_module(f"meshio{suffix}").write(os.fspath(path), mesh, **how)
        return path.read_bytes()


def _native(values: Array) -> Array:
    return values.astype(values.dtype.newbyteorder("="), copy=False)
