"""How far the maps of two NIREP brains, registered in both directions, are from being inverse.

python -m benchmarks.swap
"""

import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

import claire_mpi
from benchmarks import common


def round_trip(one: Path, other: Path, symmetric: bool) -> np.ndarray:
    """By how many voxels points of the first brain miss their start, after both maps."""
    maps = []
    for pair in ((one, other), (other, one)):
        with tempfile.TemporaryDirectory() as folder:
            claire_mpi.register(*pair, folder, symmetric=symmetric, report=False, quiet=True)
            maps.append(common.read_warp(Path(folder, "warp.nii.gz"))[0])
    there, back = maps
    image = sitk.ReadImage(str(one))
    inside = np.argwhere(sitk.GetArrayFromImage(image).T > 0)[::37]
    points = [image.TransformIndexToPhysicalPoint(index) for index in inside.tolist()]
    ends = [back.TransformPoint(there.TransformPoint(point)) for point in points]
    return np.linalg.norm(np.subtract(ends, points), axis=1) / min(image.GetSpacing())


if __name__ == "__main__":
    for symmetric in (False, True):
        gaps = round_trip(*common.nirep("half", "na02")[:2], symmetric)
        print(
            f"symmetric={symmetric}: {gaps.mean():.3f} voxels on average, {gaps.max():.2f} at most"
        )
