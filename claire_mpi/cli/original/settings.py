"""The library's settings that the original's flags stand for."""

from math import floor, log10
from typing import Any

from claire_mpi.cli.original.flags import Flags
from claire_mpi.errors import InputError
from claire_mpi.registration.method import Method, resolve

_REGULARIZERS = {"h1s-div": "h1-div", "h1s-stokes": "incompressible", "l2": "l2"}
_REGULARIZERS |= {f"h{n}s": f"h{n}" for n in "123"} | {f"h{n}": f"h{n}-norm" for n in "123"}
_KRYLOV = {"pcg": "cg", "fpcg": "fcg", "gmres": "gmres", "fgmres": "fgmres"}
_FORCING = {"suplinear": "superlinear", "quadratic": "quadratic", "none": "linear"}

# Each half of a preset's name changes some defaults. Flags that are given override them.
_DEFAULTS = {"krylovfseq": "suplinear", "maxit": 50, "krylovmaxit": 50, "opttol": 5e-2}
_DEFAULTS |= {"regnorm": "h1s-div"}
_PRESETS: dict[str, dict[str, Any]] = {
    "fast": {"krylovfseq": "quadratic", "maxit": 20, "krylovmaxit": 5, "opttol": 5e-2},
    "accurate": {"krylovfseq": "quadratic", "maxit": 50, "krylovmaxit": 50, "opttol": 1e-2},
    "smooth": {"regnorm": "h2"},
}


def time_stepping(flags: Flags) -> tuple[int, int]:
    """The number of steps, and the order of interpolation."""
    for name, value in (("pdesolver", "sl"), ("rkorder", 2), ("diffpde", "finite")):
        flags.among(name, value)
    return flags.get("nt", 4), flags.among("iporder", 3, 1)


def smoothing(flags: Flags) -> tuple[float, ...]:
    """The Gaussian's standard deviation along each axis, in voxels."""
    return (0.0,) * 3 if flags.get("disablesmoothing") else flags.get("sigma", (1.0,) * 3)


def solver_settings(flags: Flags, sigma: float) -> Method:
    halves = flags.get("preset", "").split("-") + ["fast"] * flags.get("fastsolve", False)
    defaults = dict(_DEFAULTS)
    for half in halves:
        defaults |= _PRESETS.get(half, {})
    chosen = {name: flags.get(name, default) for name, default in defaults.items()}
    steps, order = time_stepping(flags)
    flags.among("globalization", "armijo")
    options = {
        "smoothing": sigma,
        "time_steps": steps,
        "interpolation": "cubic" if order == 3 else "linear",
        "distance": "ncc" if flags.get("distance") == "ncc" else "ssd",
        "regularizer": _REGULARIZERS[chosen["regnorm"]],
        "gamma": 1e-4,
        "solver": "newton" if flags.get("optmeth") == "fn" else "gauss-newton",
        "tolerance": chosen["opttol"],
        "absolute_tolerance": flags.get("gabs", 1e-6),
        "max_iterations": chosen["maxit"],
        "krylov": _KRYLOV[flags.get("krylovmethod", "pcg")],
        "max_krylov_iterations": chosen["krylovmaxit"],
        "forcing": _FORCING[chosen["krylovfseq"]],
    }
    if chosen["regnorm"] == "h1s-div":
        options["beta_div"] = flags.get("beta-div", 1e-4)
    if chosen["krylovfseq"] == "none":
        options["krylov_tolerance"] = flags.get("krylovtol", 1e-12)
    return resolve(preset="claire", **options, **_preconditioner(flags), **_continuation(flags))


def skipped_stages(flags: Flags, settings: Method) -> int:
    """How many of -betacont's stages, at β = 1, 0.1, ..., lie above -betainit."""
    if settings.continuation != ("beta",):
        return 0
    first = flags.get("betainit", 1.0)
    if first < settings.beta:
        raise InputError(f"-betainit {first:g} is below -betacont {settings.beta:g}")
    skipped = max(0, -floor(log10(first) + 1e-9))
    if abs((start := max(10.0**-skipped, settings.beta)) / first - 1) > 1e-6:
        flags.progress.warn(f"-betacont goes by powers of ten up to 1, and begins at {start:g}")
    return skipped


def _preconditioner(flags: Flags) -> dict[str, Any]:
    if flags.get("precond") == "h0mg":
        flags.progress.warn("-precond h0mg is not available; using -precond h0")
        name = "h0"
    else:
        name = flags.among("precond", "invreg", "2level", "h0")
    if name == "invreg":
        return {"preconditioner": "spectral"}
    options: dict[str, Any] = {"preconditioner": "h0" if name == "h0" else "two-level"}
    if name == "2level":
        flags.among("gridscale", 2)
    if flags.among("pcsolver", "pcg", "cheb") == "cheb":
        steps = flags.get("pcsolvermaxit", 10)
        return options | {"inner_solver": "chebyshev", "chebyshev_steps": steps}
    tolerance = flags.get("pctolint", 5e-2) if name == "h0" else flags.get("pctolscale", 0.1)
    return options | {"inner_solver": "cg", "inner_tolerance": tolerance}


def _continuation(flags: Flags) -> dict[str, Any]:
    flags.one_of(("betacont", "scalecont"))
    mode = flags.one_of(("betacont", "train"))
    kinds = [kind for kind in ("grid", "beta", "scale") if flags.get(f"{kind}cont")]
    options: dict[str, Any] = {"continuation": kinds or "none"}
    if mode == "betacont":
        return options | {"beta": flags.get("betacont")}
    if mode == "train":
        options |= {"search_beta": flags.get("train"), "beta": flags.get("betainit", 1.0)}
    else:
        options["beta"] = flags.get("beta", 1e-2)
    if mode == "train" or "monitordefgrad" in flags:
        options["det_bound"] = flags.get("jbound", 0.25)
    return options
