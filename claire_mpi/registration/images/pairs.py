"""Reads, checks and normalises the channels and masks of a pair. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry, transformed
from claire_mpi.io.images import Image, open_image
from claire_mpi.io.placement import place_like, place_pair
from claire_mpi.io.reduction import reduced
from claire_mpi.io.sources import Source
from claire_mpi.kernels.library import Array
from claire_mpi.maps.inferred_geometry import state_spacing
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images import intensities
from claire_mpi.registration.images.domain import Domain, between, choose_domain
from claire_mpi.registration.images.guides import LABEL_WEIGHT, Guides
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.reading import own_spacing
from claire_mpi.registration.images.volumes import IDENTITY, Volume
from claire_mpi.registration.method import STARTS, Settings
from claire_mpi.text import flag

MOST_UNLIKE = 50
"""Two images whose lengths differ by this factor have a wrong unit."""
OVERSHOOT = 0.5
"""How far beyond [0, 1] the cubic resampling of a mask may have gone."""


@dataclass(frozen=True)
class Files:
    """The headers of one side: its channels, the main one first, and its mask."""

    channels: list[Image]
    mask: Image | None
    stored: "Files | None" = None
    """The same files at their own resolution, if these are `reduced`."""
    labels: Image | None = None

    @property
    def all(self) -> list[Image]:
        return self.channels + [image for image in (self.labels, self.mask) if image is not None]

    def reduced(self, fixed: Geometry, spacing: float) -> "Files":
        """Return the files with large images averaged down to suit the solver's `spacing`."""

        def smaller(image: Image) -> Image:
            return reduced(image, own_spacing(image.geometry, fixed, spacing))

        mask = None if self.mask is None else smaller(self.mask)
        return Files([smaller(image) for image in self.channels], mask, self)

    def is_reduced(self, image: Image) -> bool:
        return self.stored is not None and all(image is not own for own in self.stored.all)


def open_files(
    fixed: Source, moving: Source, settings: Settings, comm: MPI.Comm
) -> tuple[Files, Files]:
    """Read the headers, and refuse what cannot be registered."""
    pairs, masks = [(fixed, moving), *settings.channel], (settings.fixed_mask, settings.moving_mask)
    sides = []
    for side, (name, mask) in enumerate(zip(("fixed", "moving"), masks, strict=True)):
        channels = [
            open_image(pair[side], comm, f"{name} channel {n}" if n else f"the {name} image")
            for n, pair in enumerate(pairs)
        ]
        mask = None if mask is None else open_image(mask, comm, f"the {name} mask")
        labels = settings.match_labels and open_image(
            settings.match_labels[side], comm, f"the {name} labels"
        )
        sides.append(Files(channels, mask, labels=labels))
    first = sides[0].channels[0]
    for image in sides[0].all + sides[1].all:
        image.require_one_frame()
        if image.geometry.ndim != first.geometry.ndim:
            raise InputError(
                f"{image.name}: is {image.geometry.ndim}D, but {first.name} is"
                f" {first.geometry.ndim}D"
            )
    for files, name in zip(sides, ("fixed", "moving"), strict=True):
        if spacing := getattr(settings, f"{name}_spacing"):
            state_spacing(files.all, spacing, flag(f"--{name}-spacing"))
    place_pair(first, sides[1].channels[0])
    for main, *others in (files.all for files in sides):
        for image in others:
            place_like(image, main.geometry, main.name)
    if settings.initial in STARTS and settings.warm_start is None:
        _require_alike(first, sides[1].channels[0])
    return sides[0], sides[1]


def _require_alike(fixed: Image, moving: Image) -> None:
    """Refuse two grids that no search for an alignment could bring together."""
    one, two = fixed.geometry, moving.geometry
    extents = [max(np.multiply(g.shape, g.spacing)) for g in (one, two)]
    if max(extents) > MOST_UNLIKE * min(extents):
        raise InputError(
            f"{moving.name}: is {extents[1]:.4g} mm long, and {fixed.name} {extents[0]:.4g} mm;"
            " check the voxel sizes and length units in their headers"
        )
    if one.ndim == 2 and abs(np.linalg.det(one.directions.T @ two.directions)) < 0.5:
        raise InputError(
            f"{moving.name}: is a slice across the plane of {fixed.name}; if they show the same"
            f" section, give them one orientation or pass a transform as {flag('--initial')}"
        )


def read_volume(
    image: Image, settings: Settings, comm: MPI.Comm, missing: float | None = None
) -> Volume:
    grid = Grid(comm, image.geometry.shape, settings.dtype, mesh=process_grid(settings, comm))
    return Volume(grid, image.geometry, image.read(grid, grid.dtype, missing=missing))


def process_grid(settings: Settings, comm: MPI.Comm) -> tuple[int, ...] | None:
    if np.prod(settings.process_grid) > comm.size:
        raise InputError(
            f"{flag('--process-grid', settings.process_grid)} needs more than {comm.size} ranks"
        )
    return settings.process_grid or None


@dataclass(frozen=True)
class Side:
    """The fixed or the moving channels, with intensities in [0, 1].

    The `mask` is on the first channel's grid, and leaves out what is missing or padding too.
    """

    channels: list[Volume]
    mask: Volume | None = None
    fingerprints: tuple[str, ...] = ()
    """A fingerprint of each file as it was read, by which a checkpoint recognises it."""
    region: Array | None = None
    """The world corners of a box around the user's mask."""
    stored: Geometry | None = None
    """The main file's own voxels, which may be finer than those that were read."""

    @classmethod
    def read(cls, files: Files, settings: Settings, comm: MPI.Comm) -> "Side":
        main, given = (files.stored or files).channels[0].geometry, None
        channels, masks, prints, last = [], [], [], []
        if files.mask is not None:
            given = _read_mask(files.mask, main, settings, comm)
            averaged = files.is_reduced(files.mask)
            last = [f"mask {_fingerprint(given, averaged)}"]
            given = _shrunk(given) if averaged else given
        for image in files.channels:
            volume = read_volume(image, settings, comm, missing=np.nan)
            volume, known = _complete(image, volume)
            prints.append(_fingerprint(volume, files.is_reduced(image)))
            volume, mask = _prepared(image, volume, known, given, settings)
            channels.append(volume)
            masks += [] if mask is None else [_mask_on(mask, channels[0])]
        mask = replace(channels[0], values=reduce(np.minimum, masks), noise=0.0) if masks else None
        region = None if given is None else given.foreground()
        return cls(channels, mask, (*prints, *last), region, main)

    def within(self, view: Volume, clip: float) -> "Side":
        """Hide all that lies outside a field of view, and measure the intensities anew."""
        weight = view.values if self.mask is None else view.values * self.mask.values
        if not view.grid.max(weight) > 0:
            return self
        mask = replace(view, values=weight)
        channels = [_measured(c, _mask_on(mask, c) > 0, True, clip) for c in self.channels]
        return replace(self, channels=channels, mask=mask)

    @property
    def geometry(self) -> Geometry:
        return self.stored or self.channels[0].geometry

    def foreground(self) -> Array:
        if self.region is not None:
            return self.region
        volumes = list(self.channels)
        if self.mask is not None:
            volumes[0] = replace(self.mask, values=self.mask.values * volumes[0].values)
        return np.hstack([volume.foreground() for volume in volumes])

    def blurred_for(self, geometry: Geometry, affine: Array = IDENTITY) -> "Side":
        mask = None if self.mask is None else self.mask.blurred_for(geometry, affine)
        channels = [volume.blurred_for(geometry, affine) for volume in self.channels]
        return replace(self, channels=channels, mask=mask)

    def blurred_like(self, other: "Side", affine: Array) -> "Side":
        """Blur each channel like its counterpart, which `affine` takes into our world."""
        pairs = zip(self.channels, other.channels, strict=True)
        return replace(self, channels=[a.blurred_like(b.geometry, affine) for a, b in pairs])

    def sampled(self, grid: Grid, geometry: Geometry, affine: Array = IDENTITY) -> Array:
        return np.stack([volume.sampled(grid, geometry, affine) for volume in self.channels])

    def weight(self, grid: Grid, geometry: Geometry, affine: Array = IDENTITY) -> Array:
        """Return where there is data to compare: within the field of view and the mask."""
        weight = self.channels[0].coverage(grid, geometry, affine)
        if self.mask is not None:
            weight *= self.mask.sampled(grid, geometry, affine).clip(0, 1)
        return weight


@dataclass(frozen=True)
class Pair:
    fixed: Side
    moving: Side
    settings: Settings
    guides: Guides = Guides()

    @property
    def channel_weights(self) -> list[float]:
        labels = self.guides.label_channels
        weights = self.settings.channel_weights or [1.0] * (len(self.fixed.channels) - labels)
        return [weight / sum(weights) for weight in weights] + [LABEL_WEIGHT] * labels

    def domain(self, affine: Array | None = None) -> Domain:
        """Return a box around the fixed foreground and the aligned moving one."""
        return self.domains(affine)(self.settings)

    def domains(self, affine: Array | None) -> Callable[[Settings], Domain]:
        """Return a function that gives that box for settings of any resolution."""
        choose = partial(choose_domain, self.fixed.geometry)
        halfway = self.settings.symmetric and self.guides.directions is None
        if affine is not None and halfway and self.settings.domain != "periodic":
            geometry = between(self.fixed.geometry, self.moving.geometry, affine)
            choose = partial(choose_domain, geometry, affine=affine)
        # Beyond the box the velocity fades out, which would change volumes there.
        if self.settings.regularizer == "incompressible":
            return choose
        marks = np.empty((2, 3, 0)) if self.guides.landmarks is None else self.guides.landmarks
        content = np.hstack([self.fixed.foreground(), marks[0]])
        if affine is not None:
            theirs = np.hstack([self.moving.foreground(), marks[1]])
            content = np.hstack([content, transformed(np.linalg.inv(affine), theirs)])
        return partial(choose, content=content)

    def grid(self, domain: Domain, shape: tuple[int, ...] | None = None) -> Grid:
        comm = self.fixed.channels[0].grid.comm
        mesh = process_grid(self.settings, comm)
        return Grid(comm, shape or domain.geometry.shape, self.settings.dtype, domain.lengths, mesh)

    def noise(self, geometry: Geometry, affine: Array) -> Array:
        """Return the variance of the noise on a grid, as (channel, moving or fixed)."""

        def on_grid(own: Volume, other: Volume, to_own: Array, from_other: Array) -> float:
            noise = own.noise / own.averaged_for(geometry, to_own).prod()
            if "blur" in self.settings.adapt:
                noise /= own.averaged_like(other.geometry, from_other).prod()
            return float(noise)

        back = np.linalg.inv(affine)
        return np.array(
            [
                [on_grid(moving, fixed, affine, affine), on_grid(fixed, moving, IDENTITY, back)]
                for moving, fixed in zip(self.moving.channels, self.fixed.channels, strict=True)
            ]
        )

    def level(self, domain: Domain, affine: Array) -> Level:
        """Sample the images on the domain's finest grid, the moving ones aligned by `affine`."""
        grid, geometry = self.grid(domain), domain.geometry

        def sampled(side: Side, other: Side, to_own: Array, from_other: Array) -> Array:
            if "blur" in self.settings.adapt:
                side = side.blurred_like(other, from_other)
            side = replace(side, mask=None).blurred_for(geometry, to_own)
            return np.stack([v.at_nodes(grid, geometry, to_own) for v in side.channels])

        moving = sampled(self.moving, self.fixed, affine, affine)
        fixed = sampled(self.fixed, self.moving, IDENTITY, np.linalg.inv(affine))
        weight = self.fixed.weight(grid, geometry)
        moving_weight = self.moving.weight(grid, geometry, affine)
        if self.settings.model == "continuity" and self.settings.rescale:
            for source, target in zip(moving, fixed, strict=True):
                source *= grid.dot(weight, target) / max(grid.dot(moving_weight, source), 1e-30)
        weights = weight, None if grid.min(moving_weight) > 0.999 else moving_weight
        guides = self.guides.in_box(geometry, affine)
        return Level(
            grid,
            fixed,
            moving,
            self.channel_weights,
            *weights,
            self.noise(geometry, affine),
            guides,
        )


def _complete(image: Image, volume: Volume) -> tuple[Volume, Array | None]:
    """Replace NaN, and return a mask of the voxels that had a value, or None if all did."""
    grid, missing = volume.grid, np.isnan(volume.values)
    count = grid.sum(np.count_nonzero(missing))
    if count == grid.size:
        raise InputError(f"{image.name}: every voxel is NaN, infinite or too large")
    if count:
        volume.values[missing] = grid.min(volume.values[~missing])
    return volume, ~missing if count else None


def _fingerprint(volume: Volume, averaged: bool) -> str:
    """Return a checksum, or a few moments of an average, whose last bits depend on the ranks."""
    if not averaged:
        return volume.fingerprint()
    grid, values = volume.grid, np.abs(volume.values, dtype=np.float64)
    ramps = np.ogrid[grid.slices]
    moments = [grid.sum(values * values), *(grid.sum(values * (1 + ramp % 7)) for ramp in ramps)]
    place = replace(volume, values=grid.zeros()).fingerprint()
    return " ".join([place, *(f"{moment:.5g}" for moment in moments)])


def _shrunk(mask: Volume) -> Volume:
    """Erode an averaged mask, as the voxels of its rim hold some of what it hides."""
    shown = gaussian(mask.grid, (mask.values > 0).astype(mask.grid.dtype), 0.6, "edge") > 0.99
    return replace(mask, values=mask.values * shown) if mask.grid.sum(shown) else mask


def _prepared(
    image: Image, volume: Volume, present: Array | None, given: Volume | None, settings: Settings
) -> tuple[Volume, Volume | None]:
    """Return one channel ready to compare, and the weight of its voxels unless all are 1."""
    grid, values = volume.grid, volume.values
    weight = None if given is None else _mask_on(given, volume)
    if present is not None:
        weight = (1 if weight is None else weight) * present.astype(grid.dtype)
    shown = None if weight is None else weight > 0
    known = values if shown is None else values[shown]
    if not grid.min(known) < grid.max(known):
        rounded = image.dtype.itemsize > grid.dtype.itemsize
        hint = f"; if it is not, pass {flag('--precision', 'double')}" if rounded else ""
        where = "" if given is None else " within its mask"
        raise InputError(f"{image.name}: is constant{where}, so there is nothing to align{hint}")
    del known
    padded = intensities.padding(volume, shown) if settings.clip else None
    if padded is not None:
        weight = (1 if weight is None else weight) * (~padded).astype(grid.dtype)
        shown = weight > 0
    volume = _measured(volume, shown, settings.rescale, settings.clip)
    return volume, None if weight is None else replace(volume, values=weight)


def _measured(volume: Volume, shown: Array | None, rescale: bool, clip: float) -> Volume:
    """Fill in what is hidden, estimate the noise, and bring the intensities to [0, 1]."""
    grid = volume.grid
    if shown is not None:
        volume = replace(volume, values=intensities.filled(grid, volume.values, shown))
    volume = replace(volume, noise=intensities.noise(volume, shown))
    if rescale:
        volume = intensities.normalized(volume, clip, shown)
        if shown is not None:
            # Fill again after clipping, so that metal beside a hole does not brighten it.
            volume = replace(volume, values=intensities.filled(grid, volume.values, shown))
    return volume


def _mask_on(mask: Volume, volume: Volume) -> Array:
    """Return a mask's weights at an image's voxels. A partly hidden voxel gets weight 0."""
    if mask.geometry.same_grid(volume.geometry):
        return mask.values
    place = volume.grid, volume.geometry
    shown = replace(mask, values=(mask.values > 0).astype(mask.grid.dtype))
    whole = shown.sampled(*place) * mask.coverage(*place) > 0.7
    return np.asarray(mask.sampled(*place).clip(0, 1) * whole)


def _read_mask(image: Image, main: Geometry, settings: Settings, comm: MPI.Comm) -> Volume:
    """Read a mask. Values in about [0, 1] are weights; otherwise all but 0 counts fully."""
    volume = read_volume(image, settings, comm, missing=0)
    low, high = volume.grid.min(volume.values), volume.grid.max(volume.values)
    if low == high == 0:
        raise InputError(f"{image.name}: the mask is empty")
    if low > -OVERSHOOT and 0 < high < 1 + OVERSHOOT:
        np.clip(volume.values, 0, 1, out=volume.values)
    else:
        volume = replace(volume, values=(volume.values != 0).astype(volume.grid.dtype))
        if low < high and volume.grid.min(volume.values):
            image.note("has no voxel that is 0, so this mask leaves nothing out")
    box = transformed(main.to_index, volume.foreground())
    if (box.max(axis=1) < -1).any() or (box.min(axis=1) > main.shape).any():
        raise InputError(f"{image.name}: the mask lies outside its image; compare their headers")
    return volume
