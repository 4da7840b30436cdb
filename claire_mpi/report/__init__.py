"""report.html: one self-contained page that shows whether a registration can be trusted."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from claire_mpi.io.geometry import Geometry
from claire_mpi.io.output import PathLike
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.layout import Layout
from claire_mpi.report.page import write_report
from claire_mpi.report.planes import take_planes


def write(
    path: PathLike,
    layout: Layout,
    geometry: Geometry,
    *,
    fixed: Array,
    before: Callable[[Array], Array],
    warped: Array,
    displacement: Iterable[Array],
    determinant: Array,
    summary: Mapping[str, Any],
    history: Sequence[Mapping[str, Any]],
    names: Sequence[str],
) -> None:
    """Write the report from this rank's blocks on the fixed image's grid. Collective.

    The images are as for `take_planes`, and the rest as for `write_report`.
    """
    planes = take_planes(layout, geometry, fixed, before, warped, displacement, determinant)
    on_root(layout.comm, lambda: write_report(path, planes, summary, history, names))
