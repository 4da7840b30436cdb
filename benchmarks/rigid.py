"""A rigid fit of a known motion, by us and by ANTs: python -m benchmarks.rigid [half|full] [RUNS]

Both images are NIREP's first brain with noise of their own; one is resampled through the motion.
In the second row its contrast is changed too. Times are those of whole processes on two cores,
which read both images and write the map and the moved image. ANTs needs antspyx in $PEERS_PYTHON.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from benchmarks.common import data, register, timed_process

ANTS = """
import os, shutil, sys
os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"
import ants
fixed, moving, out = sys.argv[1:]
found = ants.registration(ants.image_read(fixed), ants.image_read(moving), "Rigid")
ants.image_write(found["warpedmovout"], out + ".nii.gz")
shutil.move(found["fwdtransforms"][0], out + ".mat")
"""
NOISE = 0.03
CONTRASTS = {"same": ((0, 1), (0, 1)), "other": ((0, 0.3, 0.55, 0.7, 1), (0, 0.2, 1, 0.8, 0.3))}


def write_pair(brain: sitk.Image, contrast: str, seed: int, folder: Path) -> sitk.Transform:
    """Write fixed.nii and moving.nii, and return the motion: up to 10° and 8 mm on each axis."""
    random = np.random.default_rng(seed)
    center = brain.TransformContinuousIndexToPhysicalPoint([n / 2 for n in brain.GetSize()])
    angles, shift = np.radians(random.uniform(-10, 10, 3)), random.uniform(-8, 8, 3)
    truth = sitk.Euler3DTransform(center, *angles, shift)
    turned = sitk.Resample(brain, truth, sitk.sitkBSpline)
    for name, image, curve in ("fixed", turned, "same"), ("moving", brain, contrast):
        values = np.interp(sitk.GetArrayFromImage(image), *CONTRASTS[curve])
        real, imaginary = NOISE * random.standard_normal((2, *values.shape), np.float32)
        noisy = sitk.GetImageFromArray(np.hypot(values + real, imaginary).astype(np.float32))
        noisy.CopyInformation(brain)
        sitk.WriteImage(noisy, str(folder / f"{name}.nii"))
    return truth


def error(path: Path, truth: sitk.Transform, brain: sitk.Image) -> float:
    """The mean distance from the true motion within the brain, in voxels."""
    found, back = sitk.ReadTransform(str(path)), truth.GetInverse()
    indices = np.argwhere(sitk.GetArrayFromImage(brain) > 0.2)[::997, ::-1].tolist()
    aims = [brain.TransformIndexToPhysicalPoint(index) for index in indices]
    ends = [found.TransformPoint(back.TransformPoint(aim)) for aim in aims]
    return float(np.linalg.norm(np.subtract(ends, aims), axis=1).mean() / min(brain.GetSpacing()))


def main(resolution: str = "full", runs: str = "1") -> None:
    brain = sitk.ReadImage(str(data("nirep", resolution, "na01.nii.gz")), sitk.sitkFloat32)
    brain = sitk.RescaleIntensity(brain, 0, 1)
    python = os.environ.get("PEERS_PYTHON", sys.executable)
    print("| contrast | our seconds | our error | ANTs' seconds | ANTs' error |")
    print("| --- " * 5 + "|")
    for contrast in CONTRASTS:
        rows = []
        for seed in range(int(runs)):
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                truth = write_pair(brain, contrast, seed, folder)
                pair = folder / "fixed.nii", folder / "moving.nii"
                ours = register(*pair, folder / "out", "--transform", "rigid", "--no-report")
                seconds, _ = timed_process(python, "-c", ANTS, *pair, folder / "ants")
                files = folder / "ours.mat", folder / "ants.mat"
                export = "export", folder / "out", "affine", "-o", files[0], "-j", 1
                timed_process(sys.executable, "-m", "claire_mpi", *export)
                errors = [error(path, truth, brain) for path in files]
                rows.append((ours["wall"], errors[0], seconds, errors[1]))
        means = np.mean(rows, axis=0)
        print("| {} | {:.1f} | {:.3f} | {:.1f} | {:.3f} |".format(contrast, *means), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
