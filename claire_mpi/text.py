"""Text as people bring it, in any common encoding and with misspelt names, and as they read it."""

import codecs
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from claire_mpi.errors import InputError

MAX_TEXT_BYTES = 2**30

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# What ANTs, ANTsPy and elastix call our options and their values.
_SYNONYMS = {
    "lncc": "cc antsneighborhoodcorrelation",
    "ncc": "gc correlation",
    "ssd": "meansquares mse msq demons",
    "mi": "mattes nmi mutualinformation",
    "deformable": "syn synra synonly elastic bspline",
    "nearest": "nearestneighbor",
    "cubic": "bspline",
    "distance": "metric syn_metric aff_metric",
    "transform": "type_of_transform",
    "initial": "initial_transform",
    "fixed_mask": "mask",
    "window_radius": "syn_sampling",
    "max_iterations": "reg_iterations",
    "channel": "multivariate_extras",
}

_in_python: ContextVar[bool | None] = ContextVar("in_python", default=None)
_unavailable: ContextVar[tuple[str, ...]] = ContextVar("unavailable", default=())


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a text file's content with "\\n" line ends and no byte-order mark.

    Reads UTF-8, UTF-16 with or without a mark, UTF-32 with one, and Windows-1252.
    A file that is unreadable or is not text raises InputError.
    """
    try:
        with open(path, "rb") as file:
            data = bytearray()
            while chunk := file.read(2**20):
                data += chunk
                if max(len(data), os.fstat(file.fileno()).st_size) > MAX_TEXT_BYTES:
                    raise InputError(f"{path}: a text file may hold at most 1 GiB")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    with suppress(UnicodeDecodeError):
        text = data.decode(*_likely_encoding(data))
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: not a text file (UTF-8, UTF-16 or Windows-1252)")


def _likely_encoding(data: bytearray) -> tuple[str, str]:
    """Return it with the handler of its errors."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding, "strict"
    # Mostly-ASCII text in UTF-16 has a zero in every other byte.
    if data[1::2].count(0) > len(data) / 4:
        return "utf-16-le", "strict"
    if data[0::2].count(0) > len(data) / 4:
        return "utf-16-be", "strict"
    return "utf-8-sig", "claire-windows-1252"


def _as_windows(error: Any) -> tuple[str, int]:
    """Only the bytes that are not UTF-8 count as Windows-1252, as a file may mix the two."""
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("claire-windows-1252", _as_windows)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean X?" for the known word nearest to `word`, or "" if none is near."""
    from difflib import get_close_matches

    bare = {name.lstrip("-").lower(): name for name in known}
    word = word.lstrip("-").lower()
    theirs = word.replace("-", "_")
    nearest = [name for name in bare if theirs in _SYNONYMS.get(name.replace("-", "_"), "").split()]
    nearest += get_close_matches(word, bare, n=1, cutoff=0.7)
    nearest += [name for name in bare if word and name.startswith(word)]
    nearest += get_close_matches(word, bare, n=1)
    return f"; did you mean {bare[nearest[0]]}?" if nearest else ""


@contextmanager
def addressing(python: bool) -> Iterator[None]:
    """Say whether messages are for a caller in Python or in the shell. The outermost holds."""
    outer = _in_python.get()
    token = _in_python.set(python if outer is None else outer)
    try:
        yield
    finally:
        _in_python.reset(token)


def in_shell() -> bool:
    """Return whether this process runs one of our commands, and not a user's program."""
    return _in_python.get() is False


def flag(name: str, value: object = None) -> str:
    """Return an option, such as "--initial", as the caller would write it, for use in a message.

    A caller in Python gets a keyword. A switch has the value True, and a placeholder has capitals.
    """
    if not _in_python.get():
        return name if value is None or value is True else f"{name} {value}"
    keyword = name.removeprefix("--").replace("-", "_")
    if value is None:
        return keyword
    is_word = isinstance(value, str) and not value.isupper()
    return f'{keyword}="{value}"' if is_word else f"{keyword}={value}"


@contextmanager
def unavailable(*flags: str) -> Iterator[None]:
    """Keep messages from advising these options, which the running command lacks or sets itself."""
    token = _unavailable.set(flags)
    try:
        yield
    finally:
        _unavailable.reset(token)


def is_available(name: str) -> bool:
    """Return whether a message may advise an option, such as "--landmarks"."""
    return name not in _unavailable.get()


def sides(shape: Iterable[int]) -> str:
    """Return a size as "256 x 300 x 256". Users know shapes in the file's axis order."""
    return " x ".join(map(str, shape))


def counted(count: int, noun: str) -> str:
    """Return "1 rank" or "2 ranks"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
