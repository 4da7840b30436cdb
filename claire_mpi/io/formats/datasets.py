"""An image that is a dataset of an HDF5 file. No MPI here."""

import os
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io import units
from claire_mpi.io.formats import spimdata
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.metadata import KEY, Metadata
from claire_mpi.io.voxels import (
    Header,
    Reopened,
    SlicedVoxels,
    Stated,
    Unusable,
    c_axes,
    check_shape,
    check_stored,
    fewest_stored,
    private,
)


@contextmanager
def _dataset(path: str, name: str) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        yield file[name]


def read_header(path: str, name: str | None) -> Header:
    """Return the header of the dataset `name`, which may be left out if the
    file holds one image.
    """
    import h5py

    with _dataset(path, "/") as root:
        found: list[str] = []
        if name is None or not isinstance(root.get(name), h5py.Dataset):
            root.visititems(lambda at, item: found.extend([at] * (getattr(item, "ndim", 0) > 1)))
            if name is not None or len(found) != 1:
                problem = "name one of its images" if name is None else f"has no dataset {name}"
                choices = ", ".join(f"{os.path.basename(path)}:/{at}" for at in found[:8])
                choices = private(choices) if found else "no 2D or 3D dataset"
                raise Unusable(f"{problem}; it holds {choices}")
            name = found[0]
        dataset = root[name]
        opened = Reopened(partial(_dataset, path, name))
        axes = c_axes(dataset.ndim)
        if dataset.ndim > 3 and dataset.shape[-1] == 1 and "affine" not in dataset.attrs:
            axes = c_axes(dataset.ndim - 1) + "t"  # one channel, as ilastik writes it
        voxels = SlicedVoxels(opened, axes, dataset.shape)
        if dataset.chunks:
            sides = zip(axes, dataset.shape, dataset.chunks, strict=True)
            voxels.grain = tuple(side for axis, n, side in sides if axis != "t" and n > 1)
        check_shape(voxels.file_shape, voxels.frames)
        if dataset.id.get_storage_size() == 0 and not (dataset.is_virtual or dataset.external):
            raise Unusable(f"claims {dataset.size:,} voxels, but none was ever written")
        if dataset.chunks and fewest_stored(dataset.size):
            check_stored(dataset.size, dataset.id.get_num_chunks() * prod(dataset.chunks))
        attributes = ChainMap(dataset.attrs, _from_bigdataviewer(path, dataset))
        return describe(voxels, dataset.dtype, attributes, "DIMENSION_LIST" in attributes)


def _from_bigdataviewer(path: str, dataset: Any) -> dict[str, Any]:
    """Return the voxel sizes that BigDataViewer keeps in an XML file, as Fiji's attribute."""
    view = re.fullmatch(r"/t\d+/(s(\d+))/(\d+)/cells", dataset.name)
    size = view and spimdata.voxel_size(path, int(view[2]))
    if not view or not size or not (unit := units.millimetres(size[1])):
        return {}
    factors = dataset.file[view[1]]["resolutions"][int(view[3])] if int(view[3]) else 1
    return {"element_size_um": (1e3 * unit * np.multiply(size[0], factors))[::-1]}


def describe(
    voxels: SlicedVoxels, dtype: np.dtype[Any], attributes: Mapping[str, Any], netcdf: bool
) -> Header:
    """Return the header that the attributes of an HDF5 dataset or a netCDF variable describe."""
    affine, stated = np.eye(4), Stated.NOTHING
    if "affine" in attributes:
        affine, stated = np.reshape(attributes["affine"], (4, 4)), Stated.PLACE
    elif "element_size_um" in attributes:  # as Fiji and ilastik write it
        sizes = np.ravel(attributes["element_size_um"])[::-1] / 1000
        affine, stated = np.diag([*sizes[:3], 1, 1][:3] + [1]), Stated.SIZES

    def number(name: str, default: Any) -> Any:
        """Return an attribute of netCDF's. In other files its name may mean anything."""
        return np.ravel(attributes[name])[0].item() if netcdf and name in attributes else default

    return Header(
        Geometry(voxels.file_shape, affine, unit=1e-3 if stated == Stated.SIZES else 1.0),
        dtype,
        voxels,
        voxels.frames,
        slope=number("scale_factor", 1.0),
        intercept=number("add_offset", 0.0),
        blank=number("_FillValue", None),
        stated=stated,
        metadata=Metadata().noted(attributes.get(KEY), voxels.frames),
    )
