"""Coarsens a run that would not fit its memory, unless the user has set its resolution."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from claire_mpi.io.geometry import Geometry
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.method import Method
from claire_mpi.registration.resources.plan import LOADED, Plan

FACTORS = (2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 7.0, 8.0)
"""The coarsening factors to try. Any larger one is for the user to choose.

They are few, so that a run which resumes with a little less memory most likely keeps its grid.
"""


@dataclass(frozen=True)
class MemoryBudget:
    """The bytes `available` to each of the `ranks`, for images on these two grids."""

    fixed: Geometry
    moving: Geometry
    ranks: int
    available: int
    may_coarsen: bool

    def fitted(self, settings: Method, domain: Callable[[Method], Domain]) -> Method:
        """Return the settings with the smallest `max_coarsening` that fits, if any does."""
        further = [f for f in FACTORS if f > settings.max_coarsening and self.may_coarsen]
        for factor in (settings.max_coarsening, *further):
            trial = replace(settings, max_coarsening=factor)
            if self._plan(trial, domain(trial)).memory(self.ranks) <= self.available + LOADED:
                return trial
        return settings

    def require(self, name: str, settings: Method, domain: Domain | None = None) -> None:
        self._plan(settings, domain).require_memory(name, self.ranks, self.available)

    def _plan(self, settings: Method, domain: Domain | None) -> Plan:
        if domain is None:
            return Plan(self.fixed, self.moving, settings)
        grid = domain.geometry
        return Plan(self.fixed, self.moving, settings, grid.shape, tuple(grid.spacing))
