"""Build an unbiased template from many 3D NIfTI images.

    mpirun -n 16 python -m apps.atlas subjects/*.nii.gz -o atlas --ranks-each 4

Each round registers every image to the template, each on a group of ranks of its own. The mean of
the warped images, carried back through the mean of their maps, is the next template. So the first
image, which starts as the template, lends it only its grid and its pose.
"""

import argparse
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

import claire_mpi
from apps.ranks import main, together
from claire_mpi import InputError

Array = NDArray[Any]

LATTICE = 64
"""The mean map is smooth, and is held on at most this many nodes along an axis."""
INVERSE_STEPS = 20


class Lattice:
    """Evenly spread points of the template's grid: `nodes` (3, ...) in its voxels."""

    def __init__(self, image: Any) -> None:
        self.affine, self.shape = image.affine, image.shape[:3]
        counts = np.minimum(self.shape, LATTICE)
        self.steps = np.subtract(self.shape, 1) / (counts - 1)
        self.nodes = np.indices(counts) * self.steps[:, None, None, None]

    def displacement(self, result: claire_mpi.Result) -> Array:
        """A map's displacement in voxels, without the shift and turn of the subject's pose."""
        world = nibabel.affines.apply_affine(self.affine, self.nodes.reshape(3, -1).T)
        left, _, right = np.linalg.svd(result.affine[:3, :3])
        center = world.mean(axis=0)
        moved = result.apply_points(world, inverse=True)
        moved = (
            moved - nibabel.affines.apply_affine(result.affine, center)
        ) @ left @ right + center
        return np.linalg.solve(self.affine[:3, :3], (moved - world).T).reshape(self.nodes.shape)

    def at(self, field: Array, voxels: Array) -> Array:
        nodes = (voxels.T / self.steps).T
        return np.stack([map_coordinates(part, nodes, order=1, mode="nearest") for part in field])

    def inverse(self, displacement: Array) -> Array:
        """The w with w(x) + u(x + w(x)) = 0, by a damped fixed-point iteration."""
        inverse = -displacement
        for _ in range(INVERSE_STEPS):
            inverse = (inverse - self.at(displacement, self.nodes + inverse)) / 2
        return inverse

    def rms(self, displacement: Array, inside: Array) -> float:
        """In mm."""
        return float(np.sqrt(((self.affine[:3, :3] @ displacement[:, inside]) ** 2).sum(0).mean()))


class MeanImage:
    """The mean of images on one grid, each scaled to the same brightness. Collective.

    The files are mapped into memory, and each rank reads only round its own planes.
    """

    def __init__(self, world: MPI.Comm, paths: Sequence[Path]) -> None:
        self.world, self.header = world, nibabel.load(paths[0]).header
        self.volumes = [nibabel.load(path).dataobj.get_unscaled() for path in paths]
        self.shape = self.volumes[0].shape
        self.planes = np.array_split(range(self.shape[2]), world.size)[world.rank]
        sums = [sum(np.abs(v[..., k]).sum(dtype=float) for k in self.planes) for v in self.volumes]
        brightness = world.allreduce(np.array(sums, float))
        self.weights = brightness.mean() / brightness / len(paths)

    def at(self, voxels: Array) -> Array:
        pairs = zip(self.weights, self.volumes, strict=True)
        return sum(w * map_coordinates(v, voxels, order=1, mode="nearest") for w, v in pairs)

    def write(self, path: Path, lattice: Lattice, displacement: Array) -> None:
        """Write the mean at x + displacement(x)."""
        header, (columns, rows, _) = self.header.copy(), self.shape
        header.set_data_dtype(np.float32)
        header.set_data_offset(offset := header.single_vox_offset)
        with together(self.world):
            if self.world.rank == 0:
                with open(path, "wb") as file:
                    header.write_to(file)
        with together(self.world), open(path, "r+b") as file:
            for k in self.planes:
                voxels = np.mgrid[:columns, :rows, k : k + 1][..., 0]
                plane = self.at(voxels + lattice.at(displacement, voxels)).astype(np.float32)
                file.seek(offset + int(k) * plane.nbytes)
                file.write(plane.tobytes("F"))


def build(
    images: Sequence[Path],
    folder: Path,
    world: MPI.Intracomm,
    rounds: int = 4,
    ranks_each: int | None = None,
    **options: Any,
) -> None:
    """Write folder/template.nii, and each image's registration to it. Collective.

    `options` go to `claire_mpi.register`.
    """
    groups = min(len(images), max(1, world.size // (ranks_each or 1)))
    group = world.rank * groups // world.size
    team = world.Split(group)
    scratch, template, lattice = folder / ".atlas", images[0], Lattice(nibabel.load(images[0]))
    warped = [scratch / f"warped-{index}.nii" for index in range(len(images))]
    for number in range(1, rounds + 1):
        total, last = np.zeros_like(lattice.nodes), number == rounds
        with together(world):
            for index in range(group, len(images), groups):
                image = images[index]
                result = claire_mpi.register(template, image, comm=team, quiet=True, **options)
                result.apply(image, warped[index], interpolation="cubic")
                total += lattice.displacement(result) / team.size
                if last:
                    result.save(scratch / "maps" / _name(index, image), overwrite=True)
        drift, mean = world.allreduce(total) / len(images), MeanImage(world, warped)
        if world.rank == 0:
            values = mean.at(lattice.nodes)
            bias = lattice.rms(drift, values > values.mean())
            print(f"round {number}: the mean map moves the template by {bias:.2f} mm", flush=True)
        # The last template stays where the saved maps lead.
        template = scratch / f"template-{number}.nii"
        mean.write(template, lattice, 0 * drift if last else lattice.inverse(drift))
        del mean
    team.Free()
    with together(world):
        if world.rank == 0:
            (folder / "template.nii").unlink(missing_ok=True)
            shutil.rmtree(folder / "maps", ignore_errors=True)
            (scratch / "maps").rename(folder / "maps")
            template.rename(folder / "template.nii")
            shutil.rmtree(scratch, ignore_errors=True)


def _name(index: int, image: Path) -> str:
    return f"{index + 1:03d}-{image.name.removesuffix('.gz').removesuffix('.nii')}"


def _prepare(args: argparse.Namespace) -> None:
    """Refuse now what would fail after hours, and clear away what a killed run left."""
    if len(args.images) < 2 or args.rounds < 1 or args.ranks_each < 1:
        raise InputError("an atlas needs two images, one round and one rank each at least")
    outputs = [args.output / name for name in ("template.nii", "maps", ".atlas")]
    for path in args.images:
        try:
            image = nibabel.load(path)
            image.dataobj[..., -1]  # A truncated file has a whole header.
        except Exception as error:
            raise InputError(f"{path}: cannot be read as NIfTI ({error})") from None
        if not isinstance(image, nibabel.Nifti1Pair) or len(image.shape) != 3 or 1 in image.shape:
            raise InputError(f"{path}: is not a 3D NIfTI image")
        if any(path.resolve().is_relative_to(output.resolve()) for output in outputs):
            raise InputError(f"{path}: is an input, and would be replaced by the output")
    if not args.overwrite and any(path.exists() for path in outputs[:2]):
        raise InputError(f"{args.output}: already holds an atlas; pass --overwrite to replace it")
    shutil.rmtree(outputs[2], ignore_errors=True)
    outputs[2].mkdir(parents=True)


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m apps.atlas",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("images", type=Path, nargs="+", metavar="IMAGE")
    add("-o", "--output", type=Path, required=True, metavar="DIR")
    add("--overwrite", action="store_true", help="replace an atlas, once the new one is whole")
    add("--rounds", type=int, default=4, metavar="N", help="of registering and averaging (4)")
    add("--ranks-each", type=int, default=1, metavar="N", help="fewest ranks on one image (1)")
    add("--preset", help="as for claire register")
    add("--config", metavar="FILE.toml", help="any other settings of claire register")
    return parser


def run(world: MPI.Intracomm, args: argparse.Namespace) -> None:
    options = {name: value for name in ("preset", "config") if (value := getattr(args, name))}
    with together(world):
        if world.rank == 0:
            _prepare(args)
    try:
        build(args.images, args.output, world, args.rounds, args.ranks_each, **options)
    except InputError:
        if world.rank == 0:
            shutil.rmtree(args.output / ".atlas", ignore_errors=True)
        raise


if __name__ == "__main__":
    sys.exit(main("atlas", arguments(), run))
