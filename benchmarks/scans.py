"""Accuracy on scans as they come, with default options.

python -m benchmarks.scans [lung] [multimodal] [turned] [pictures] [--peers] [-- FLAGS]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from benchmarks import common

PICTURES = {
    "hands": ("hands-R", "hands-T"),
    "histology": ("HNSP-R", "HNSP-T"),
    "head": ("MRIhead-R", "MRIhead-T"),
    "CT and PET": ("PET-CT-CT", "PET-CT-PET"),
    "disc into C": ("c", "disc"),
}


class Cases:
    def __init__(self, folder: Path, ranks: int, peers: bool, flags: list[str]) -> None:
        self.folder, self.ranks, self.peers, self.flags = folder, ranks, peers, flags
        self.warp = folder / "result" / "warp.nii.gz"

    def register(self, fixed: Path, moving: Path) -> dict:
        where = self.warp.parent
        return common.register(fixed, moving, where, *self.flags, ranks=self.ranks)

    def lung(self) -> None:
        """The distance from each mapped fixed landmark to its moving twin, and round trips."""
        pair = [common.data("lung", f"{side}.nii.gz") for side in ("fixed", "moving")]
        tables = [common.data("lung", f"{side}_points.csv") for side in ("fixed", "moving")]
        here, there = (np.loadtxt(table, delimiter=",", skiprows=1) for table in tables)

        def show(name: str) -> None:
            transform, determinant = common.read_warp(self.warp)
            errors = np.linalg.norm(mapped(transform, here) - there, axis=1)
            print(
                f"lung, {name}: mean {errors.mean():.2f} mm, median {np.median(errors):.2f},"
                f" largest {errors.max():.1f}, {np.count_nonzero(determinant <= 0)} folds"
            )

        self.register(*pair)
        show("claire_mpi")
        away, back = self.folder / "away.csv", self.folder / "back.csv"
        for words in ((tables[1], "-o", away), (away, "-o", back, "--inverse")):
            command = sys.executable, "-m", "claire_mpi", "apply", self.warp.parent
            common.timed_process(*command, *words, "--space", "lps")
        gaps = np.linalg.norm(np.loadtxt(back, delimiter=",", skiprows=1) - there, axis=1)
        print(f"lung, there and back: mean {gaps.mean():.1e} mm")
        if self.peers:
            common.peer("greedy-affine", *pair, self.warp)
            show("greedy")

    def multimodal(self) -> None:
        """PD is bent by a known map b. For a perfect y, b(y(x)) is the head's rigid motion."""
        fixed, bent = common.data("multimodal", "chris_t1.nii.gz"), self.folder / "bent.nii.gz"
        t1 = sitk.ReadImage(str(fixed), sitk.sitkFloat32)
        pd = sitk.ReadImage(str(common.data("multimodal", "chris_PD.nii.gz")), sitk.sitkFloat32)
        rigid = rigid_by_itk(t1, pd)
        nodes = sitk.GetArrayFromImage(
            sitk.PhysicalPointSource(
                sitk.sitkVectorFloat64,
                pd.GetSize(),
                pd.GetOrigin(),
                pd.GetSpacing(),
                pd.GetDirection(),
            )
        )
        field = sitk.GetImageFromArray(bend(nodes) - nodes, isVector=True)
        field.CopyInformation(pd)
        sitk.WriteImage(sitk.Resample(pd, sitk.DisplacementFieldTransform(field)), str(bent))

        inner = sitk.BinaryErode(pd > -1, [8, 8, 3], boundaryToForeground=False) * (pd > 50)
        head = sitk.GetArrayFromImage(sitk.Resample(inner, t1, rigid) * (t1 > 40))
        indices = np.argwhere(head)[::200, ::-1].tolist()
        points = np.array([t1.TransformIndexToPhysicalPoint(index) for index in indices])
        truth = mapped(rigid, points)

        def show(name: str, transform: sitk.Transform, folds: int) -> None:
            errors = np.linalg.norm(bend(mapped(transform, points)) - truth, axis=1)
            print(
                f"multimodal, {name}: mean {errors.mean():.2f} mm,"
                f" 95% {np.percentile(errors, 95):.2f}, {folds} folds"
            )

        def show_warp(name: str) -> None:
            transform, determinant = common.read_warp(self.warp)
            show(name, transform, int(np.count_nonzero(determinant <= 0)))

        show("unregistered", sitk.Transform(3, sitk.sitkIdentity), 0)
        self.register(fixed, bent)
        show_warp("claire_mpi")
        for name in ("greedy-mi", "greedy-nmi") if self.peers else ():
            common.peer(name, fixed, bent, self.warp)
            show_warp(name)

    def turned(self) -> None:
        """A subject turned by 25 degrees, shifted by 70 mm and stored in another axis order."""
        fixed, moving, fixed_labels, moving_labels = common.nirep("half", "na02")
        self.register(fixed, moving)
        before = common.score(self.warp, fixed, fixed_labels, moving_labels)
        motion, direction = np.eye(4), np.array([1.0, -2.0, 2.0]) / 3
        motion[:3, :3] = Rotation.from_rotvec(np.radians(25) * direction).as_matrix()
        copies = [self.folder / "turned.nii.gz", self.folder / "turned_labels.nii.gz"]
        for source, copy in zip((moving, moving_labels), copies, strict=True):
            image = nibabel.load(source).as_reoriented([[2, -1], [0, 1], [1, -1]])
            center = image.affine @ [*np.divide(image.shape, 2), 1]
            motion[:3, 3] = center[:3] - motion[:3, :3] @ center[:3] + 70 * direction[::-1]
            nibabel.Nifti1Image(np.asarray(image.dataobj), motion @ image.affine).to_filename(copy)
        self.register(fixed, copies[0])
        after = common.score(self.warp, fixed, fixed_labels, copies[1])
        print(
            f"turned: Dice {before['dice']:.4f} before, {after['dice']:.4f} after,"
            f" {after['folds']} folds"
        )

    def pictures(self) -> None:
        for name, (fixed, moving) in PICTURES.items():
            pair = [common.data("fair", f"{stem}.jpg") for stem in (fixed, moving)]
            summary = self.register(*pair)
            target, source, warped = (
                sitk.ReadImage(str(path), sitk.sitkFloat32)
                for path in (*pair, self.warp.with_name("warped.png"))
            )
            before, after = (
                np.sum(sitk.GetArrayFromImage(sitk.Resample(image, target) - target) ** 2)
                for image in (source, warped)
            )
            left = after / before
            folds = np.count_nonzero(common.read_warp(self.warp)[1] <= 0)
            print(
                f"{name}: mismatch {summary['relative_mismatch']:.3f}, squared differences"
                f" {left:.3f}, smallest determinant {summary['det_min']:.2f}, {folds} folds"
            )


def mapped(transform: sitk.Transform, points: np.ndarray) -> np.ndarray:
    return np.array([transform.TransformPoint(point) for point in points.tolist()])


def bend(points: np.ndarray) -> np.ndarray:
    """Waves of 110 to 150 mm, which move a point by up to 6 mm."""
    phases = 2 * np.pi * points / [130.0, 150.0, 110.0] + [0.3, 1.1, 2.0]
    waves = np.sin(np.roll(phases, 1, -1)) * np.cos(np.roll(phases, 2, -1) / 2)
    return points + 6 / np.sqrt(3) * waves


def rigid_by_itk(fixed: sitk.Image, moving: sitk.Image) -> sitk.Transform:
    """The head's small motion between the two scans, found by neither contestant."""
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(50)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(0.1, seed=1)
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 1e-3, 100)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetInitialTransform(sitk.Euler3DTransform())
    return method.Execute(sitk.BinShrink(fixed, [2] * 3), moving)


if __name__ == "__main__":
    words, flags = sys.argv[1:], []
    if "--" in words:
        words, flags = words[: words.index("--")], words[words.index("--") + 1 :]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["lung", "multimodal", "turned", "pictures"])
    parser.add_argument("--peers", action="store_true", help="run greedy too")
    parser.add_argument("-j", type=int, default=2, help="ranks")
    arguments = parser.parse_args(words)
    with tempfile.TemporaryDirectory() as scratch:
        for case in arguments.cases:
            getattr(Cases(Path(scratch), arguments.j, arguments.peers, flags), case)()
            sys.stdout.flush()
