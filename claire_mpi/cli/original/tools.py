"""`clairetools`: one function for each action. All is collective."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from math import ceil, sqrt

import numpy as np

from claire_mpi.cli.original.fields import Flow, field_outputs
from claire_mpi.cli.original.files import VELOCITY, Files, numbered, split
from claire_mpi.cli.original.flags import Flags
from claire_mpi.cli.original.settings import smoothing, time_stepping
from claire_mpi.errors import InputError
from claire_mpi.io.images import Image
from claire_mpi.io.writers import SUFFIXES
from claire_mpi.kernels.library import Array
from claire_mpi.operators.fourier import fourier, resample
from claire_mpi.operators.statistics import distinct, rescaled
from claire_mpi.pde.equations import Advection, Continuity, Equation

_FIELDS = ["defmap", "deffield", "invdeffield", "defgrad", "detdefgrad", "invdetdefgrad"]
_FIELDS += ["detdefgradfromdeffield"]


def act(flags: Flags) -> None:
    """Carry out the one action that the flags name. The fields of a velocity count as one."""
    field = [name for name in _FIELDS if name in flags][:1]
    name = flags.one_of([*_ACTIONS, *field])
    if name is None:
        raise InputError("name an action, such as -deformimage; `clairetools -help` lists them")
    with Files(flags) as files:
        _ACTIONS.get(name, write_fields)(files)
    flags.report_unused()


def write_fields(files: Files) -> None:
    flags = files.flags
    flow = _flow(files, reversible=False)
    direct, inverse = (flags.get(name, False) for name in ("detdefgrad", "invdetdefgrad"))
    for output in field_outputs(files, direct, inverse):
        for path in output.paths:
            files.check(path)
        output.write(files, flow)


def deform_image(files: Files) -> None:
    image, equation = _input(files), Advection(_flow(files).characteristics)
    _write_adjusted(files, _output(files), equation.final(files.read(image)), image.dtype)


def transport_probabilities(files: Files) -> None:
    images = [files.open(path) for path in files.flags.counted("ifilevec")]
    moved = _transported(files, Advection, map(files.read, images))
    for path, values in zip(_outputs(files, len(images)), moved, strict=True):
        files.write(path, values)


def transport_labels(files: Files) -> None:
    """The label whose smoothed, transported indicator is largest; the background has the rest."""
    flags, image = files.flags, _input(files)
    grid, (labels, ids) = files.grid, _labels(files, image)
    moved = _transported(files, Advection, ((labels == label).astype(grid.dtype) for label in ids))
    target = None
    if flags.get("dice"):
        target = files.open(flags.need("iref", "the reference's label map")).read_labels(grid)
    output = _output(files) if target is None or "xfile" in flags else None
    kept = _outputs(files, len(ids), always=True) if flags.get("saveprob") else []

    winners, best, total = np.zeros_like(labels), grid.zeros(), grid.zeros()
    for n, probability in enumerate(moved):
        if (won := probability > best).any():  # an absent label may not even fit the type
            winners[won] = ids[n]
        np.maximum(best, probability, out=best)
        total += probability
        if kept:
            files.write(kept[n], probability)
    winners[best < 1 - total] = 0
    if output is not None:
        files.write(output, winners, image.dtype)
    for when, found in (("pre", labels), ("post", winners)) if target is not None else ():
        a, b = np.isin(np.asarray(target), ids), np.isin(found, ids)
        flags.progress.line(f"DICE {when}: {2 * grid.sum(a & b) / (grid.sum([a, b]) or 1):.6f}")


def ravens_maps(files: Files) -> None:
    labels, ids = _labels(files, _input(files))
    moved = _transported(files, Continuity, ((labels == label).astype("f") for label in ids))
    for path, density in zip(_outputs(files, len(ids)), moved, strict=True):
        files.write(path, density)


def write_residual(files: Files) -> None:
    reference, template = (rescaled(files.grid, values.clip(0)) for values in _pair(files))
    path = _output(files, _beside(files, files.flags.get("mr"), "residual"))
    files.write(path, 1 - np.abs(template - reference))


def print_error(files: Files) -> None:
    reference, template = _pair(files)
    grid, fields = files.grid, (template - reference, reference)
    norms = {
        "ell2-norm": [sqrt(grid.dot(field, field)) for field in fields],
        "ell8-norm": [grid.max(np.abs(field)) for field in fields],
    }
    for name, (error, size) in norms.items():
        files.flags.progress.line(f"{name} {error / (size or 1):e} ({error:e})")


def resample_files(files: Files) -> None:
    """Node 0 and the periodic box stay where they are, so a stored velocity keeps its values."""
    flags = files.flags
    names = ["ifile"] if "ifile" in flags else []
    if any(name in flags for name in VELOCITY):
        names += VELOCITY
    images = {n: files.open(flags.need(n, "what is to be resampled")) for n in names or ["ifile"]}
    fields = {name: files.read(image) for name, image in images.items()}
    source, old = files.grid, files.geometry
    if flags.one_of(("scale", "nxnew")) == "scale":
        shape = tuple(ceil(min(flags.get("scale") * n, 1e9) - 1e-6) for n in source.shape)
        if min(shape) < 4 or max(shape) > 6000:
            raise InputError(f"-scale {flags.get('scale'):g} gives sizes beyond 4 to 6000")
    else:
        shape = flags.need("nxnew", "the new size, unless -scale does")
    steps = [*np.divide(source.shape, shape)[::-1], 1]
    itk = None if old.itk_affine is None else old.itk_affine * steps
    files.place(replace(old, file_shape=shape[::-1], affine=old.affine * steps, itk_affine=itk))
    for name, image in images.items():
        path = _beside(files, image.name, "resampled_{}")
        values = resample(source, fields[name], files.grid)
        if name == "ifile":
            _write_adjusted(files, _output(files, path), values)
        else:
            files.write(files.check(path), values)


def smooth_image(files: Files) -> None:
    image = _input(files)
    with fourier(files.grid) as transform:
        values = transform.smooth(files.read(image), files.flags.get("smooth"))
    _write_adjusted(files, _output(files, _beside(files, image.name, "{}_smooth")), values)


def convert_image(files: Files) -> None:
    image, suffix = _input(files), ".nc" if files.flags.get("convert") == "2nc" else ".nii.gz"
    path = _output(files, split(image.name)[0] + suffix)
    _write_adjusted(files, path, files.read(image, image.dtype))


def print_statistics(files: Files) -> None:
    values = files.read(_input(files), np.float64)
    grid = files.grid
    figures = {
        "min value": grid.min(values),
        "max value": grid.max(values),
        "mean value": grid.sum(values) / grid.size,
        "norm": sqrt(grid.dot(values, values)),
    }
    for name, value in figures.items():
        files.flags.progress.line(f"{name:<14}{value:e}")


_ACTIONS: dict[str, Callable[[Files], None]] = {
    "deformimage": deform_image,
    "tlabelmap": transport_labels,
    "computeravensmap": ravens_maps,
    "tprobmap": transport_probabilities,
    "residual": write_residual,
    "error": print_error,
    "resample": resample_files,
    "smooth": smooth_image,
    "convert": convert_image,
    "analyze": print_statistics,
}


def _input(files: Files) -> Image:
    return files.open(files.flags.need("ifile", "the input image"))


def _pair(files: Files) -> list[Array]:
    roles = {"mr": "the reference image", "mt": "the template image"}
    return [files.read(files.open(files.flags.need(*role))) for role in roles.items()]


def _flow(files: Files, reversible: bool = True) -> Flow:
    velocity, sign = files.velocity(), -1 if reversible and files.flags.get("r2t") else 1
    return Flow(files.grid, velocity, *time_stepping(files.flags), sign)


def _labels(files: Files, image: Image) -> tuple[Array, list[int]]:
    labels = image.read_labels(files.grid)
    present = distinct(files.grid, labels).tolist()
    ids = list(dict.fromkeys(files.flags.get("labels", [label for label in present if label])))
    if not set(ids) & set(present):
        raise InputError(f"{image.name}: holds none of the labels to move")
    if absent := [str(label) for label in ids if label not in present]:
        files.flags.progress.warn(f"{image.name}: has no label {', '.join(absent)}")
    return labels, ids


def _transported(files: Files, kind: type[Equation], fields: Iterable[Array]) -> Iterator[Array]:
    """The fields, smoothed and transported one by one. The velocity is read at once."""
    equation, sigmas = kind(_flow(files).characteristics), smoothing(files.flags)

    def each() -> Iterator[Array]:
        with fourier(files.grid) as transform:
            for field in fields:
                yield equation.final(transform.smooth(field, sigmas))

    return each()


def _beside(files: Files, path: str, pattern: str) -> str:
    """A name made of an input's, in its folder and, unless -format says otherwise, its format."""
    stem, suffix = split(path)
    folder, name = os.path.split(stem)
    writable = suffix.lower() in (*SUFFIXES, ".bin")
    suffix = files.suffix(suffix if writable else ".nii.gz")
    return os.path.join(folder, pattern.format(name) + suffix)


def _output(files: Files, default: str | None = None) -> str:
    flags = files.flags
    return files.check(flags.get("xfile", default) or flags.need("xfile", "the output image"))


def _outputs(files: Files, count: int, always: bool = False) -> list[str]:
    paths = numbered(files.flags.need("xfile", "the output image"), count, always)
    return [files.check(path) for path in paths]


def _write_adjusted(files: Files, path: str, values: Array, dtype: np.dtype | None = None) -> None:
    """Write after -clip, -norm, -valuescale and -shift. The last three give real values."""
    flags = files.flags
    if flags.get("clip"):
        values = values.clip(0)
    if any(name in flags for name in ("norm", "valuescale", "shift")):
        values, dtype = values.astype(np.float32), None
        values = rescaled(files.grid, values) if flags.get("norm") else values
        values = values * flags.get("valuescale", 1.0) + flags.get("shift", 0.0)
    files.write(path, values, dtype)
