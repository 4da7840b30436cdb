"""The user's initial transform or warm start. All is collective."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.sources import INVERSE, is_path, name_of
from claire_mpi.kernels.library import Array
from claire_mpi.maps.parts import Space
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators.statistics import checksum
from claire_mpi.parallel.failure import on_root
from claire_mpi.registration.images.pairs import Files, Pair
from claire_mpi.registration.initial import Initial
from claire_mpi.registration.method import STARTS, Settings
from claire_mpi.registration.result import Result, load
from claire_mpi.text import flag, suggestion


@dataclass(frozen=True)
class GivenStart:
    """The user's start: its `affine` part (None if it is to be searched), and its source."""

    affine: Array | None = None
    warm: Transformation | None = None
    initial: Initial | None = None

    @classmethod
    def open(cls, files: tuple[Files, Files], settings: Settings, comm: MPI.Comm) -> "GivenStart":
        fixed, moving = (side.channels[0] for side in files)
        if settings.warm_start is not None:
            warm = _warm(settings.warm_start, fixed.geometry.ndim, comm)
            return cls(warm.affine, warm)
        if settings.initial in STARTS:
            return cls(np.eye(4) if settings.initial == "none" else None)
        word = settings.initial if isinstance(settings.initial, str) else INVERSE
        if not word.startswith(INVERSE) and not on_root(comm, lambda: os.path.exists(word)):
            raise InputError(
                f"{flag('--initial')} must be one of {', '.join(STARTS)}, a transform, a field or a"
                f" result, and there is no file {word}{suggestion(word, STARTS)}"
            )
        one, two = (Space(image.geometry, os.path.abspath(image.name)) for image in (fixed, moving))
        initial = Initial.open(settings.initial, one, two, comm)
        return cls(initial.affine, initial=initial)

    @property
    def deforms(self) -> bool:
        return self.initial is not None and self.initial.deforms

    @property
    def notices(self) -> list[str]:
        return [] if self.initial is None else self.initial.notices

    def fingerprints(self) -> dict[str, Any]:
        """Return the fingerprints by which a checkpoint recognises this start."""
        matrix = None if self.affine is None else self.affine.round(6)
        warm = self.warm and [
            checksum(f.grid, part) for f in self.warm.flows for part in f.velocity
        ]
        initial = matrix if self.initial is None else self.initial.fingerprint()
        return {"initial transform": initial, "warm start": warm}

    def pulled(self, pair: Pair) -> Pair:
        """Return the pair with its moving side warped by the initial map, if that deforms."""
        if self.initial is None or not self.deforms:
            return pair
        moving = replace(self.initial, fixed=pair.fixed.channels[0].geometry).pulled(pair.moving)
        guides = pair.guides
        if guides.landmarks is not None:
            fixed, targets = guides.landmarks
            guides = replace(
                guides, landmarks=np.array([fixed, self.initial.pulled_points(targets)])
            )
        return replace(pair, moving=replace(moving, stored=pair.fixed.stored), guides=guides)

    def joined(self, found: Transformation) -> Transformation:
        return found if self.initial is None else self.initial.joined(found)


def _warm(start: Any, ndim: int, comm: MPI.Comm) -> Transformation:
    if not (is_path(start) or isinstance(start, Result)):
        raise InputError(f"{flag('--warm-start')} must be a result or its folder")
    warm = (load(start, comm=comm) if is_path(start) else start)._transformation
    name = name_of(start, "the warm start")
    if warm.fields:
        raise InputError(f"{name}: holds a displacement field; pass it as {flag('--initial')}")
    if any(flow.grid.ndim != ndim for flow in warm.flows):
        raise InputError(f"{name}: is a {5 - ndim}D result, but the images are {ndim}D")
    return warm
