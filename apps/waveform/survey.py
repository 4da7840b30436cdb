"""The experiment: grid, sources, receivers and true model. Lengths are in km, times in seconds.

A model's row is y and its column x. The cell (0, 0) covers the square from 0 to `spacing`.
"""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from claire_mpi import InputError

Array = NDArray[Any]

LAYOUTS = {"uniform": 8, "clustered": 5}  # with their usual numbers of sources


@dataclass(frozen=True)
class Survey:
    """The defaults are those of the GOGN paper. Positions are rows (x, y)."""

    sources: Array
    receivers: Array
    shape: tuple[int, int] = (200, 200)
    spacing: float = 2.4
    speed: float = 3.0
    frequency: float = 0.1
    samples: int = 200
    interval: float = 1.0

    @property
    def extent(self) -> Array:
        """The model's size along x and y."""
        return self.spacing * np.array(self.shape[::-1])

    def cells(self, positions: Array) -> tuple[Array, Array]:
        """The rows and the columns of the cells that hold these positions."""
        index = np.minimum(positions // self.spacing, np.array(self.shape[::-1]) - 1)
        return index[:, 1].astype(np.int64), index[:, 0].astype(np.int64)


def smiley(shape: tuple[int, int]) -> Array:
    """A slow anomaly of 5% in the shape of a face, with edges about a cell wide."""
    y, x = np.meshgrid(*((np.arange(n) + 0.5) / n - 0.52 for n in shape), indexing="ij")
    eyes = np.hypot(np.abs(x) - 0.09, y - 0.08) - 0.045
    angle = np.clip(np.arctan2(x, -y), -1.1, 1.1)
    mouth = np.hypot(x - 0.15 * np.sin(angle), y + 0.15 * np.cos(angle)) - 0.03
    return -0.025 * (1 - np.tanh(np.minimum(eyes, mouth) / 0.008))


def layout(name: str, count: int, seed: int) -> tuple[Array, Array]:
    """Sources and receivers, as fractions of the model's extent.

    "uniform" draws 300 receivers and the sources from the central square. "clustered" imitates an
    ocean: of 181 receivers most crowd along one coast, and the sources lie on the rim. Sources
    beyond a layout's usual number are scattered around the first ones.
    """
    random = np.random.default_rng(seed)
    if name == "uniform":
        receivers = random.uniform(100 / 480, 400 / 480, (300, 2))
        sources = random.uniform(100 / 480, 400 / 480, (LAYOUTS[name], 2))
    else:
        east = _rim(random.normal(0.6, 0.22, 135), random.normal(0.36, 0.03, 135))
        west = _rim(random.uniform(2.0, 4.4, 30), random.normal(0.36, 0.03, 30))
        receivers = np.concatenate([east, west, random.uniform(0.25, 0.8, (16, 2))])
        sources = _rim(np.array([1.6, 2.6, 3.4, 4.3, 5.7]) + random.normal(0, 0.1, 5), 0.33)
    extra = np.resize(sources, (max(0, count - len(sources)), 2))
    sources = np.concatenate([sources, extra + random.normal(0, 0.05, extra.shape)])[:count]
    return sources.clip(0, 1), receivers.clip(0, 1)


def _rim(angle: Array, radius: Array | float) -> Array:
    return 0.52 + np.transpose([radius * np.cos(angle), radius * np.sin(angle)])


def read_speeds(path: str) -> Array:
    """Wave speeds from a .npy file that holds a 2D array."""
    try:
        with open(path, "rb") as file:
            speeds = np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: cannot be read as a .npy array: {error}") from None
    if speeds.ndim != 2 or speeds.dtype.kind not in "iuf" or min(speeds.shape) < 2:
        raise InputError(f"{path}: holds {speeds.dtype} of shape {speeds.shape}, not a 2D model")
    if not np.all(np.isfinite(speeds) & (speeds > 0)):
        raise InputError(f"{path}: wave speeds must be positive and finite")
    return speeds.astype(np.float64)


def read_layout(path: str, extent: Array) -> tuple[Array, Array]:
    """Sources and receivers from a CSV file with the columns kind, x and y."""
    found: dict[str, list[Array]] = {"source": [], "receiver": []}
    header: list[str] = []
    for line, cells in _rows(path):
        if not header:
            header = cells
            continue
        try:
            row = dict(zip(header, cells, strict=True))
            position = np.array([float(row[axis].replace(",", ".")) for axis in "xy"])
            found[row["kind"]].append(position)
        except (KeyError, ValueError):
            raise InputError(
                f"{path}, line {line}: expected the header kind,x,y and lines "
                "such as source,100,250 or receiver,30.5,40"
            ) from None
        if not np.all((position >= 0) & (position <= extent)):
            raise InputError(
                f"{path}, line {line}: the position lies outside the model, "
                f"which spans {extent[0]:g} by {extent[1]:g} km"
            )
    for kind, positions in found.items():
        if not positions:
            raise InputError(f"{path}: has no {kind}")
    return np.array(found["source"]), np.array(found["receiver"])


def _rows(path: str) -> list[tuple[int, list[str]]]:
    """The line number and the lower-case cells of each row that has several."""
    try:
        data = Path(path).read_bytes()
        wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace").lower()
        delimiter = next((mark for mark in "\t;" if mark in text), ",")
        rows = csv.reader(text.splitlines(), delimiter=delimiter, skipinitialspace=True)
        numbered = [(rows.line_num, [cell.strip() for cell in row]) for row in rows]
    except (OSError, csv.Error) as error:
        raise InputError(f"{path}: cannot be read as a CSV layout: {error}") from None
    return [(line, cells) for line, cells in numbered if sum(map(bool, cells)) > 1]
