"""Conversion between tables and the point files of 3D Slicer and elastix. No NumPy or MPI here."""

import copy
import json
import re
from collections.abc import Iterator
from typing import Any

from claire_mpi.io import units
from claire_mpi.io.voxels import Unusable

FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID".split(",")  # noqa: SIM905
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources"
    "/Schema/markups-schema-v1.0.3.json#"
)


def stated_frame(text: str) -> str | None:
    """Return "ras" or "lps", if the head of a text file states its frame."""
    if re.match(r"\s*index\s*\n|#.*CoordinateSystem *= *(IJK|2)\b", text[:1000], re.DOTALL):
        raise Unusable("holds voxel indices, as its first lines say; give world coordinates")
    if stated := re.search(r"CoordinateSystem *= *(RAS|LPS|0|1)\b", text[:1000]):
        return {"0": "ras", "1": "lps"}.get(stated[1], stated[1].lower())
    return "lps" if is_elastix(text) else None


def is_elastix(text: str) -> bool:
    return bool(re.match(r"\s*point\s*\n\s*\d+\s*\n|Point\s+0\s*; InputIndex", text))


def from_elastix(text: str) -> str:
    """Return the rows of numbers of elastix's points, or of those that transformix has moved."""
    if moved := re.findall(r"OutputPoint = \[([^\]]*)\]", text):
        return "\n".join(moved)
    _, count, *rows = filter(str.strip, text.splitlines())
    if int(count) != len(rows):
        raise Unusable(f"announces {int(count)} points, and holds {len(rows)}")
    return "\n\n" + "\n".join(rows)  # which keeps the numbers of the lines


def to_elastix(points: list[list[float]]) -> str:
    return f"point\n{len(points)}\n" + "".join(" ".join(map(repr, p)) + "\n" for p in points)


def fcsv_head(space: str, version: str) -> str:
    return (
        f"# Markups fiducial file version = {version}\n# CoordinateSystem = {space.upper()}\n"
        f"# columns = {','.join(FCSV_COLUMNS)}\n"
    )


def from_json(text: str) -> tuple[Any, str, list[list[str]]]:
    """Return the document, its frame, and rows of a label and three coordinates in millimetres."""
    try:
        document = json.loads(text)
        markups = document["markups"]
        frames = {markup.get("coordinateSystem", "LPS").lower() for markup in markups}
        rows = [
            [str(point.get("label", "")), *(repr(float(x) * unit) for x in point["position"])]
            for point, unit in _placed(document)
        ]
    except Unusable:
        raise
    except json.JSONDecodeError as error:
        raise Unusable(f"is not valid JSON ({error})") from None
    except (KeyError, TypeError, AttributeError, ValueError):
        raise Unusable("is not a markups file of 3D Slicer, the only JSON that is read") from None
    if not rows or any(len(row) != 4 for row in rows):
        raise Unusable("holds no points, or one without three coordinates")
    if frames not in ({"lps"}, {"ras"}):
        raise Unusable("its markups are neither all in LPS nor all in RAS")
    return document, frames.pop(), rows


def _placed(document: Any) -> Iterator[tuple[dict[str, Any], float]]:
    for markup in document["markups"]:
        if markup.get("type") in ("ROI", "Plane"):
            raise Unusable(f"holds a markup of the type {markup['type']}, which cannot be deformed")
        word = markup.get("coordinateUnits", "mm")
        if (unit := units.millimetres(word if isinstance(word, str) else word[0])) is None:
            raise Unusable(f"its unit, {word!r}, is not one of length")
        for point in markup.get("controlPoints", []):
            if point.get("positionStatus", "defined") == "defined":
                yield point, unit


def to_json(document: Any, space: str, labels: list[str], points: list[list[float]]) -> str:
    """Return the document with these points, in its own unit; or without one, a
    new list of points.
    """
    if document is None:
        marks = [{"id": str(n), "label": label} for n, label in enumerate(labels, 1)]
        markup = {"type": "Fiducial", "coordinateSystem": space.upper(), "controlPoints": marks}
        document = {"@schema": _SCHEMA, "markups": [markup]}
    document = copy.deepcopy(document)
    for (point, unit), position in zip(_placed(document), points, strict=True):
        point["position"] = [x / unit for x in position]
    for markup in document["markups"]:
        for measurement in markup.get("measurements", []):
            measurement.pop("value", None)  # Slicer measures again.
    return json.dumps(document, indent=2) + "\n"
