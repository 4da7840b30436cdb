"""An image's metadata: all that is kept beside its geometry and type."""

import json
from dataclasses import dataclass, field, replace
from math import inf, prod
from typing import Any

KEY, VERSION = "claire_mpi", 1
"""The name and version of our note, for formats that have no fields of their own for the metadata.
"""
LABEL, NAMED_LABEL, SYMMETRIC_MATRIX, RAS_DISPLACEMENT, VECTOR = 1002, 1003, 1005, 1006, 1007
"""NIfTI's intents. ITK takes a vector to be LPS, and converts a displacement from RAS."""


@dataclass(frozen=True)
class Metadata:
    """What an image's frames stand for. `shape` has the axes beyond space as NIfTI does: time
    first, and channels after it.

    Time runs fastest through the frames. `time_step` is in seconds, which the file gave in units of
    `time_unit`. `names` are the channels', and `colour` says that they are red, green and blue.
    `intent` is NIfTI's code. `native` holds, by format, what only a file of that format can keep.
    """

    shape: tuple[int, ...] = ()
    time_step: float = 1.0
    time_unit: float = 1.0
    names: tuple[str, ...] = ()
    colour: bool = False
    intent: int = 0
    native: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, times: int = 1, channels: int = 1, **others: Any) -> "Metadata":
        shape = (times, channels) if channels > 1 else (times,) * (times > 1)
        return cls(shape, **others)

    def __post_init__(self) -> None:
        if not 0 < self.time_step < inf:
            object.__setattr__(self, "time_step", 1.0)
        if len(self.names) != self.channels or not any(self.names):
            object.__setattr__(self, "names", ())

    @property
    def frames(self) -> int:
        return prod(self.shape)

    @property
    def times(self) -> int:
        return prod(self.shape[:1])

    @property
    def channels(self) -> int:
        return prod(self.shape[1:])

    def fitted(self, frames: int) -> "Metadata":
        """Return metadata for that many frames, which are a time series unless
        the count already fits.
        """
        if frames == self.frames:
            return self
        return replace(self, shape=(frames,) * (frames > 1), colour=False)

    def note(self) -> str:
        """Return the metadata as one line of ASCII, or "" for a plain image."""
        if self.frames == 1 and not (self.names or self.intent):
            return ""
        values = {name: getattr(self, name) for name in _NOTED}
        return json.dumps({KEY: VERSION, **values, "nifti": self.native.get("nifti", {})})

    def noted(self, note: Any, frames: int) -> "Metadata":
        """Return the metadata updated from a `note`, unless it is not ours or
        no longer fits the frames.
        """
        try:
            values = json.loads(note)
            found = {name: kind(values[name]) for name, kind in _NOTED.items()}
            found |= {"shape": tuple(map(int, found["shape"]))}
            found |= {"names": tuple(map(str, found["names"]))}
            native = {"nifti": dict(values["nifti"])} | self.native
            if values[KEY] == VERSION and prod(found["shape"]) == frames:
                return replace(self, native=native, **found)
        except (ValueError, TypeError, KeyError):
            pass
        return self


_NOTED: dict[str, Any] = {
    "shape": tuple,
    "time_step": float,
    "names": tuple,
    "colour": bool,
    "intent": int,
}
