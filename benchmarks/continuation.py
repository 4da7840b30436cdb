"""Continuation and control of the determinant, on the brains in $CLAIRE_DATA/nirep. One rank.

    python -m benchmarks.continuation savings          Table 3 of the CLAIRE paper, half resolution
    python -m benchmarks.continuation overlap          its Table S12, full resolution
    python -m benchmarks.continuation folds            its determinants, half resolution
    python -m benchmarks.continuation incompressible   |det - 1| of the written field
    python -m benchmarks.continuation bound            --beta 1e-4 --det-bound 0.4

--templates, --presets and --data choose other cases. `overlap --quick` solves by L-BFGS.
"""

import argparse
import os
import tempfile
from pathlib import Path

import nibabel
import numpy as np

import claire_mpi
from claire_mpi.pde.characteristics import Characteristics
from claire_mpi.pde.equations import Continuity

SCHEMES = {
    "spectral": {"preconditioner": "spectral"},
    "two-level": {},
    "two-level, β continuation": {"continuation": "beta"},
}
# Iterations, Hessian products, PDE solves and mismatch at full resolution, for each scheme.
TABLE_3 = {
    "na03": [(7, 128, 273, 0.0288), (12, 12, 73, 0.0256), (11, 11, 56, 0.0337)],
    "na10": [(7, 134, 285, 0.0317), (8, 16, 51, 0.0311), (10, 11, 54, 0.0378)],
}
# Union Dice before and after, and mismatch.
TABLE_S12 = {
    "na02": (0.554, 0.862, 0.0281),
    "na03": (0.504, 0.833, 0.0268),
    "na10": (0.479, 0.819, 0.0206),
}
# The same objective for a fraction of the work: the velocity has half the images' resolution.
QUICK = {"transported": "map", "velocity_spacing": 2, "spectral_shift": 0.4, "max_iterations": 20}
QUICK |= {"solver": "lbfgs", "preconditioner": "spectral"}
WORK = ("iterations", "hessian_products", "coarse_hessian_products", "pde_solves")


def row(*cells):
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def heading(*names):
    row(*names)
    row(*["---"] * len(names))


def register(folder, template, **options):
    pair = (folder / f"{name}.nii.gz" for name in ("na01", template))
    return claire_mpi.register(*pair, quiet=True, **options)


def written_determinant(result):
    """det ∇y by NumPy's differences of the ITK displacement field in the file."""
    with tempfile.TemporaryDirectory() as folder:
        result.export("warp", path := Path(folder, "warp.nii.gz"))
        image = nibabel.load(path)
        ras = image.get_fdata(dtype=np.float32)[:, :, :, 0] * np.float32([-1, -1, 1])
    voxels = ras @ np.linalg.inv(image.affine[:3, :3]).T.astype(np.float32)
    return np.linalg.det(np.stack(np.gradient(voxels, axis=(0, 1, 2)), -1) + np.eye(3, dtype="f"))


def savings(folder, args):
    heading("template", "scheme", "iterations", "products", "coarse", "PDE solves", "mismatch")
    for template in args.templates:
        for index, (name, options) in enumerate(SCHEMES.items()):
            result = register(
                folder, template, preset="claire", beta=1e-3, inner_tolerance=0.1, **options
            )
            row(template, name, *(result.summary[key] for key in (*WORK, "relative_mismatch")))
            if template in TABLE_3:
                paper = TABLE_3[template][index]
                row("", "paper", *paper[:2], "", *paper[2:])


def overlap(folder, args):
    def union(name):
        image = nibabel.load(folder / f"{name}_seg.nii.gz")
        return nibabel.Nifti1Image((np.asarray(image.dataobj) > 0).astype(np.uint8), image.affine)

    def dice(*images):
        a, b = (np.asarray(image.dataobj) for image in images)
        return 2 * np.count_nonzero(a & b) / (np.count_nonzero(a) + np.count_nonzero(b))

    heading("template", "Dice before", "after", "mismatch", "iterations", "products", "coarse")
    target = union("na01")
    for template in args.templates:
        options = {"beta": 5.5e-4, "continuation": ("grid", "beta")} | (QUICK if args.quick else {})
        result = register(folder, template, preset="claire", **options)
        labels = union(template)
        # Of two labels the larger smoothed indicator wins, which is a threshold of one half.
        moved = result.apply(labels, labels=True, smoothing=1.0, interpolation="cubic")
        figures = (result.summary[key] for key in ("relative_mismatch", *WORK[:3]))
        row(template, dice(target, labels), dice(target, moved), *figures)
        if template in TABLE_S12:
            row("paper", *TABLE_S12[template], "", "", "")


def folds(folder, args):
    """The determinant within the brain: by differences, and transported as in the paper."""
    heading("template", "folds", "in the brain", "least there", "transported", "of the flow itself")
    image = nibabel.load(folder / "na01.nii.gz")
    brain = image.get_fdata(dtype=np.float32) > 0
    for template in args.templates:
        options = {"beta": 5.5e-4, "continuation": ("grid", "beta")} | (QUICK if args.quick else {})
        result = register(folder, template, preset="claire", **options)
        written, (flow,) = written_determinant(result), result._transformation.flows
        paths = Characteristics(flow.grid, flow.velocity, flow.steps)
        transported = Continuity(paths).final(np.ones_like(flow.velocity[0]))
        # The flow itself, by short steps from the corners of a small cell at each folded voxel.
        nodes = (
            np.argwhere(written <= 0).T[::-1]
            * np.divide(flow.grid.shape, brain.shape[::-1])[:, None]
        )
        points = nodes[:, None] + np.eye(3, 4, 1)[..., None] / 16
        for _ in range(64):
            middle = points - flow.at(points, flow.velocity) / 128
            points = points - flow.at(middle, flow.velocity) / 64
        close = np.linalg.det((points[:, 1:] - points[:, :1]).T * 16)
        least = (float(values.min(initial=1)) for values in (written[brain], transported, close))
        row(template, (written <= 0).sum(), (written[brain] <= 0).sum(), *least)


def incompressible(folder, args):
    heading("template", "preset", "within 0.05", "99.9% within", "all within", "mismatch")
    for template in args.templates:
        for preset in args.presets:
            options = {"regularizer": "incompressible"} | ({"beta": args.beta} if args.beta else {})
            result = register(folder, template, preset=preset, **options)
            error = np.abs(written_determinant(result) - 1)
            figures = float(np.quantile(error, 0.999)), float(error.max())
            share = f"{np.mean(error < 0.05):.3%}"
            row(template, preset, share, *figures, result.summary["relative_mismatch"])


def bound(folder, args):
    heading("template", "preset", "least det", "largest", "final β", "mismatch", "PDE solves")
    for template in args.templates:
        for preset in args.presets:
            result = register(folder, template, preset=preset, beta=1e-4, det_bound=0.4)
            values = written_determinant(result)
            figures = (result.summary[key] for key in ("beta", "relative_mismatch", "pde_solves"))
            row(template, preset, float(values.min()), float(values.max()), *figures)


# Each benchmark, with its resolution and its templates.
BENCHMARKS = {
    "savings": (savings, "half", list(TABLE_3)),
    "overlap": (overlap, "full", list(TABLE_S12)),
    "folds": (folds, "half", ["na02"]),
    "incompressible": (incompressible, "half", ["na02"]),
    "bound": (bound, "half", ["na02"]),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("benchmark", choices=BENCHMARKS)
    parser.add_argument("--templates", nargs="+")
    parser.add_argument("--presets", nargs="+", default=["default", "claire"])
    parser.add_argument("--quick", action="store_true", help="for overlap and folds")
    parser.add_argument("--beta", type=float, help="for incompressible (default: the preset's)")
    parser.add_argument("--data", type=Path, help="a folder with na01.nii.gz and the others")
    args = parser.parse_args()
    run, resolution, templates = BENCHMARKS[args.benchmark]
    folder = args.data or Path(os.environ["CLAIRE_DATA"], "nirep", resolution)
    args.templates = args.templates or templates
    run(folder, args)


if __name__ == "__main__":
    main()
