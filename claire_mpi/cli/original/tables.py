"""Every flag of the original's two programs, with its form and help. Imports without NumPy."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    pass


Form = dict[str, Any]
"""How argparse collects a flag's value."""
Table = Mapping[str, Mapping[str, tuple[Form, str]]]
"""Under each heading, the flags with their forms and help."""


def _number(kind: type, wanted: str, fits: Callable[[float], bool] = math.isfinite) -> Form:
    def convert(word: str) -> Any:
        try:
            if math.isfinite(value := kind(word)) and fits(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"needs {wanted}, not {word!r}")

    return {"type": convert, "metavar": "N" if kind is int else "X"}


def _per_axis(item: Form, axes: int = 3) -> Form:
    def convert(word: str) -> tuple[Any, ...]:
        values = tuple(map(item["type"], word.split("x")))
        if len(values) not in (1, axes):
            raise argparse.ArgumentTypeError(f"needs 1 or {axes} numbers joined by x, not {word!r}")
        return values * (axes // len(values))

    return {"type": convert, "metavar": item["metavar"] + "[x..]"}


def _list(item: Form) -> Form:
    return {"type": lambda word: [*map(item["type"], word.split(","))], "metavar": "A,B,.."}


def _one_of(choices: str) -> Form:
    return {"choices": choices.split("|"), "metavar": choices}


SWITCH: Form = {"action": "store_true"}
FILE: Form = {"metavar": "FILE"}
FILES: Form = {"nargs": "+", "metavar": ("N", "FILE")}
NUMBER = _number(float, "a number")
POSITIVE = _number(float, "a number above 0", lambda x: x > 0)
WEIGHT = _number(float, "a number, 0 or more", lambda x: x >= 0)
FRACTION = _number(float, "a number between 0 and 1", lambda x: 0 < x < 1)
UP_TO_ONE = _number(float, "a number above 0 and at most 1", lambda x: 0 < x <= 1)
WHOLE = _number(int, "a whole number, 0 or more", lambda n: 0 <= n < 2**31)
COUNT = _number(int, "a whole number, 1 or more", lambda n: 1 <= n < 2**31)
SIZES = _per_axis(_number(int, "sizes from 4 to 6000", lambda n: 4 <= n <= 6000))
SIGMAS = _per_axis(_number(float, "widths from 0 to 1000", lambda x: 0 <= x <= 1000))


_VELOCITY = {f"v{n}": (FILE, f"the velocity's component along x{n}") for n in (1, 2, 3)}
_FIELDS = {
    "x": ({"metavar": "PREFIX"}, "goes before each output's name; a folder needs its /"),
    "format": (_one_of("nifti|netcdf|binary|hdf5"), "of the outputs (nifti)"),
    "usenc": (SWITCH, "the same as -format netcdf"),
    "defmap": (SWITCH, "write the map y: deformed(x) = template(y(x))"),
    "deffield": (SWITCH, "write the displacement x - y"),
    "invdeffield": (SWITCH, "write the displacement of the inverse map"),
    "detdefgrad": (SWITCH, "write 1 / det grad y"),
    "detdefgradfromdeffield": (SWITCH, "take determinants from differences of y"),
    "defgrad": (SWITCH, "write the inverse of grad y"),
}
_GENERAL = {
    "nt": (_number(int, "1 to 1000 steps", lambda n: 1 <= n <= 1000), "time steps (4)"),
    "iporder": (COUNT, "order of interpolation, 1 or 3 (3)"),
    "sigma": (SIGMAS, "standard deviation of the smoothing, in voxels (1)"),
    "disablesmoothing": (SWITCH, "the same as -sigma 0"),
    "nx": (SIZES, "the grid of -synthetic (32) and of .bin files"),
    "np": (_per_axis(COUNT, 2), "ranks along x1 and x2"),
    "verbosity": (WHOLE, "1 adds the solver's settings to the output, 2 its times (0)"),
    "config": (FILE, "read further flags from a text file"),
}
_ONE_WAY = {
    "pdesolver": (_one_of("sl|rk2|rk2a"), "sl"),
    "rkorder": (COUNT, "2"),
    "nthreads": (COUNT, "1"),
    "diffpde": (_one_of("spectral|finite"), "finite, of eighth order"),
}
_ONE_WAY_HEADING = "done in one way here; any other value is reported"


def _unused(switches: str, valued: str) -> dict[str, tuple[Form, str]]:
    forms = dict.fromkeys(switches.split(), SWITCH) | dict.fromkeys(valued.split(), FILE)
    return {name: (form, argparse.SUPPRESS) for name, form in forms.items()}


CLAIRE: Table = {
    "inputs": {
        "mr": (FILE, "the reference image"),
        "mt": (FILE, "the template image, on the same grid"),
        "mrc": (FILES, "N channels of the reference"),
        "mtc": (FILES, "N channels of the template"),
        "mrf": (FILE, "a list of the reference's channels, one on each line"),
        "mtf": (FILE, "a list of the template's channels"),
        "objwts": (_list(WEIGHT), "the channels' weights"),
        "mask": (FILE, "a weight on each voxel's squared residual"),
        **_VELOCITY,
        "synthetic": (_one_of("0|1|2|3|4"), "solve a built-in problem"),
        "disablerescaling": (SWITCH, "keep the intensities, and do not map them to [0, 1]"),
    },
    "outputs": {
        **_FIELDS,
        "invdefgrad": (SWITCH, "write det grad y in the place of its reciprocal"),
        "velocity": (SWITCH, "write the velocity"),
        "velnorm": (SWITCH, "write its length"),
        "deftemplate": (SWITCH, "write the transported template"),
        "template": (SWITCH, "write the smoothed template"),
        "reference": (SWITCH, "write the smoothed reference"),
        "residual": (SWITCH, "write the absolute residual, before and after"),
        "invresidual": (SWITCH, "write 1 less that"),
        "logworkload": (SWITCH, "write the counts and times"),
    },
    "model": {
        "distance": (_one_of("sl2|ncc"), "squared differences or correlation (sl2)"),
        "regnorm": (_one_of("h1s-div|h1s-stokes|h1s|h2s|h3s|h1|h2|h3|l2"), "(h1s-div)"),
        "beta": (POSITIVE, "the regularizer's weight (1e-2)"),
        "beta-div": (WEIGHT, "the weight of h1s-div's penalty on the divergence (1e-4)"),
    },
    "continuation": {
        "betacont": (UP_TO_ONE, "lower beta by factors of ten to this value"),
        "train": (_one_of("binary|reduce"), "search for the least beta that keeps -jbound"),
        "betainit": (POSITIVE, "the first beta of those two (1)"),
        "jbound": (FRACTION, "keep the determinant above this and below its inverse (0.25)"),
        "monitordefgrad": (SWITCH, "print the determinant's range, and enforce -jbound"),
        "gridcont": (SWITCH, "begin on coarser grids"),
        "scalecont": (SWITCH, "begin with smoother images"),
    },
    "solver": {
        "preset": (
            _one_of("fast-aggressive|fast-smooth|accurate-aggressive|accurate-smooth"),
            "other defaults for the regularizer and the solver",
        ),
        "fastsolve": (SWITCH, "the fast presets' defaults for the solver"),
        "optmeth": (_one_of("gn|fn"), "Gauss-Newton or full Newton (gn)"),
        "opttol": (WEIGHT, "stop at this relative gradient (5e-2)"),
        "gabs": (WEIGHT, "or at this gradient norm (1e-6)"),
        "maxit": (WHOLE, "or after this many Newton steps (50)"),
        "stopcond": (_one_of("0|1"), "1 stops once objective, step and gradient are all small (0)"),
        "krylovmethod": (_one_of("pcg|fpcg|gmres|fgmres"), "(pcg)"),
        "krylovmaxit": (COUNT, "Krylov steps in a Newton step (50)"),
        "krylovfseq": (_one_of("suplinear|quadratic|none"), "the forcing term (suplinear)"),
        "krylovtol": (FRACTION, "the tolerance with -krylovfseq none (1e-12)"),
        "precond": (_one_of("invreg|2level|h0|h0mg|none"), "the preconditioner (invreg)"),
        "pcsolver": (_one_of("pcg|cheb|fpcg|gmres|fgmres"), "its inner solver (pcg)"),
        "pctolscale": (POSITIVE, "2level's inner tolerance over the outer one (0.1)"),
        "pctolint": (POSITIVE, "the same for h0 (5e-2)"),
        "pcsolvermaxit": (COUNT, "steps of cheb (10)"),
    },
    "general": _GENERAL
    | _unused(
        "adapttimestep checkpoints checksymmetry debug derivativecheck iterates logconvergence"
        " logdistance loggradient logjacobian logkrylovres monitorcflnumber monitorpcsolver"
        " nonzeroinitialguess probmaps timeseries",
        "cflnumber diffreg hessshift nc pcbeta reesteigvals",
    ),
    _ONE_WAY_HEADING: {
        **_ONE_WAY,
        "globalization": (_one_of("armijo|none|owarmijo|morethuente|gpcg|ipm"), "armijo"),
        "gridscale": (POSITIVE, "2"),
    },
}


TOOLS: Table = {
    "actions with a velocity": {
        "deformimage": (SWITCH, "transport -ifile to -xfile"),
        "tlabelmap": (SWITCH, "transport the label map -ifile to -xfile"),
        "computeravensmap": (SWITCH, "write each label's transported density"),
        "tprobmap": (SWITCH, "smooth and transport the images -ifilevec"),
        **_FIELDS,
        "invdetdefgrad": (SWITCH, "write det grad y"),
    },
    "other actions": {
        "residual": (SWITCH, "write 1 - |difference| of the rescaled -mr and -mt"),
        "error": (SWITCH, "print the norms of their difference"),
        "resample": (SWITCH, "resample -ifile or the velocity by -scale or to -nxnew"),
        "smooth": (SIGMAS, "smooth -ifile by a Gaussian of so many voxels"),
        "convert": (_one_of("2nii|2nc"), "write -ifile as NIfTI or netCDF"),
        "analyze": (SWITCH, "print statistics of -ifile"),
    },
    "their arguments": {
        **_VELOCITY,
        "ifile": (FILE, "the input image"),
        "ifilevec": (FILES, "N input images"),
        "xfile": (FILE, "the output image"),
        "mr": (FILE, "the reference image"),
        "mt": (FILE, "the template image"),
        "r2t": (SWITCH, "transport from the reference's space to the template's"),
        "labels": (_list(_number(int, "whole numbers")), "the labels to move (all but 0)"),
        "saveprob": (SWITCH, "also write each label's transported indicator"),
        "dice": (SWITCH, "print the labels' overlap with -iref, before and after"),
        "iref": (FILE, "the reference's label map"),
        "scale": (POSITIVE, "the new grid's size over the old one's"),
        "nxnew": (SIZES, "the new grid's size"),
        "clip": (SWITCH, "set the output's negative values to 0"),
        "norm": (SWITCH, "then map it to [0, 1]"),
        "valuescale": (NUMBER, "then multiply it by this"),
        "shift": (NUMBER, "then add this"),
    },
    "general": _GENERAL | _unused("adapttimestep debug monitorcflnumber timeseries", "cflnumber"),
    _ONE_WAY_HEADING: _ONE_WAY,
}
