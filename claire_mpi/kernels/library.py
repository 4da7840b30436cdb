"""Calls into the compiled kernels."""

import ctypes
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from importlib.util import find_spec
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from claire_mpi.errors import ClaireError
from claire_mpi.timing import timed

Array = NDArray[Any]

_BUFFER, _REALS = ctypes.c_char * 0, (float, np.floating)


class Library:
    """The functions of kernels/NAME.c, whose time is charged to one category."""

    def __init__(self, name: str, category: str = "kernels") -> None:
        self.name, self.category = name, category
        self._kernels: dict[tuple[str, np.dtype[Any]], Any] = {}

    @cached_property
    def _handle(self) -> ctypes.CDLL:
        spec = find_spec(f"{__package__}._{self.name}")
        if spec is None:
            raise ClaireError(f"the kernel {self.name}.c is not compiled: reinstall claire_mpi")
        return ctypes.CDLL(spec.origin)

    def __call__(self, function: str, dtype: DTypeLike, *arguments: Any) -> int:
        """Run a kernel in the given precision; the result means something if it returns INT.

        Arrays go as pointers, None as NULL, integers as INT and floats as double.
        """
        kernel = self.bind(function, dtype, *arguments)
        with timed(self.category):
            return int(kernel())

    def bind(self, function: str, dtype: DTypeLike, *arguments: Any) -> Callable[[], int]:
        """Return the same call, untimed and ready for a tight loop.

        The caller keeps the arrays alive.
        """
        real = np.dtype(dtype)
        kernel = self._kernels.get((function, real))
        if kernel is None:
            if real not in (np.float32, np.float64):
                raise TypeError(f"kernels compute in float32 or float64, not {real}")
            kernel = self._handle[f"{function}_float{8 * real.itemsize}"]
            kernel.restype = ctypes.c_int64
            self._kernels[function, real] = kernel
        return partial(kernel, *[_to_c(argument, real) for argument in arguments])


def require(size: int, *arrays: Array | None) -> None:
    """Raise unless each array holds `size` real or complex numbers. C cannot check that itself."""
    for array in arrays:
        if array is not None and (array.size != size or array.dtype.kind not in "fc"):
            raise ValueError(f"a kernel needs {size} reals, not {array.shape} of {array.dtype}")


def require_dimension(ndim: int) -> int:
    if ndim not in (2, 3):
        raise ValueError(f"a kernel works in 2D or 3D, not in {ndim}D")
    return ndim


def padded_size(shape: Sequence[int], ghost: int) -> int:
    """Return the number of nodes in a 2D or 3D block with its ghost layers."""
    require_dimension(len(shape))
    return prod([n + 2 * ghost for n in shape])


def integers(values: Iterable[int]) -> Array:
    """Return a short sequence as an INT array."""
    return np.array(list(values), np.int64)


def as_3d(values: Iterable[int], fill: int = 1) -> Array:
    """Return a 2D shape as that of a volume one plane thick, so that one loop nest serves both."""
    return integers([fill, fill, *values][-3:])


def _to_c(argument: Any, real: np.dtype[Any]) -> Any:
    if isinstance(argument, np.ndarray):
        flags, dtype = argument.flags, argument.dtype
        if (dtype is not real and dtype.kind == "f" and dtype != real) or not flags.c_contiguous:
            raise TypeError(f"kernels take contiguous {real} arrays, not {dtype} views")
        # Small images make thousands of calls, and `ctypes.data` takes several times as long.
        if flags.writeable:
            return _BUFFER.from_buffer(argument)  # type: ignore[arg-type, unused-ignore]
        return ctypes.c_void_p(argument.ctypes.data)
    if argument is None or isinstance(argument, ctypes.c_void_p):
        return argument
    if isinstance(argument, _REALS):
        return ctypes.c_double(float(argument))
    return ctypes.c_int64(int(argument))
