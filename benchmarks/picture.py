"""python -m benchmarks.picture FILE.png: one slice of a default run on two NIREP brains."""

import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel
import numpy as np

from benchmarks import common

PLANE = np.s_[20:236, 14:290, 150]


def main(path: str) -> None:
    fixed, moving, *_ = common.nirep("full", "na02")
    with tempfile.TemporaryDirectory() as name:
        common.register(fixed, moving, Path(name), "--no-report")
        files = moving, Path(name, "warped.nii.gz"), fixed, Path(name, "warp.nii.gz")
        *images, warp = (np.asarray(nibabel.load(file).dataobj)[PLANE] for file in files)

    figure, panels = plt.subplots(1, 4, figsize=(9.2, 3.2), facecolor="black")
    titles = "moving", "registered", "fixed", "the map"
    for axes, image, title in zip(panels, [*images, images[2] / 3], titles, strict=True):
        axes.imshow(image.T, cmap="gray", origin="lower", vmax=230)
        axes.set_title(title, color="white")
        axes.axis("off")
    # These files' first two axes run along ITK's +x and -y.
    for index, move in zip(
        np.indices(warp.shape[:2]), (warp[..., 0, 0], -warp[..., 0, 1]), strict=True
    ):
        lines = np.arange(-30, 320, 7)
        panels[3].contour((index + move).T, lines, colors="#58a6ff", linewidths=0.5, linestyles="-")
    figure.tight_layout()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
