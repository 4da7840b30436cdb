"""The anatomical orientation of OME-Zarr's axes (NGFF's RFC 4). No MPI here."""

from typing import Any

import numpy as np

from claire_mpi.io.geometry import LPS
from claire_mpi.io.voxels import Unusable
from claire_mpi.kernels.library import Array

_ENDS = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))
_RAS = {end: (axis, 2 * at - 1) for axis, ends in enumerate(_ENDS) for at, end in enumerate(ends)}
# The words of zoology fit RAS as in a mouse's brain or as in a person's trunk. Neither mirrors.
_LYING = {"rostral": (1, 1), "cranial": (1, 1), "caudal": (1, -1)}
_LYING |= {"dorsal": (2, 1), "ventral": (2, -1)}
_UPRIGHT = {"rostral": (2, 1), "cranial": (2, 1), "caudal": (2, -1)}
_UPRIGHT |= {"dorsal": (1, -1), "ventral": (1, 1)}


def frame_of(axes: list[dict[str, Any]], notices: list[str]) -> Array | None:
    """Return the 4 x 4 matrix from the axes x, y and perhaps z to RAS, if they state one."""
    stated = [axis.get("orientation") or axis.get("anatomicalOrientation") for axis in axes]
    if not any(stated):
        return None
    words = [str(one.get("value") if isinstance(one, dict) else one).lower() for one in stated]
    ends = [word.partition("-to-")[2] for word in words]
    if not set(ends) <= {*_RAS, *_LYING}:
        notices.append(
            "the orientation of its axes is incomplete or has no RAS form; it is ignored"
        )
        return None
    for posture in _LYING, _UPRIGHT:
        rows, signs = zip(*((_RAS | posture)[end] for end in ends), strict=True)
        if len(set(rows)) == len(rows):
            frame = np.diag([0.0, 0, 0, 1])
            frame[rows, range(len(rows))] = signs
            if len(rows) == 2:
                frame[:3, 2] = np.cross(frame[:3, 0], frame[:3, 1])
            return frame
    raise Unusable(f"the orientations of its axes contradict one another: {', '.join(words)}")


def stated_for(affine: Array, count: int) -> tuple[Array, list[dict[str, Any]]]:
    """Return the frame and the keys of the first `count` axes; LPS and none for an oblique grid."""
    frame = np.eye(4)
    frame[:3, :3] = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    if not np.allclose(frame, frame.round(), atol=1e-9):
        return LPS, [{}] * count
    rows = np.abs(frame[:3, :count]).argmax(axis=0)
    words = ["-to-".join(_ENDS[row][:: round(frame[row, n])]) for n, row in enumerate(rows)]
    return frame.round(), [{"orientation": {"type": "anatomical", "value": w}} for w in words]
