"""Units of length and time, in the spellings that programs and people use. No NumPy or MPI here."""

import html
import re
import unicodedata

_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "d": 1e-1, "k": 1e3, "": 1.0}
_PREFIXES |= {"pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "mikro": 1e-6, "milli": 1e-3}
_PREFIXES |= {"centi": 1e-2, "zenti": 1e-2, "deci": 1e-1, "kilo": 1e3, "mu": 1e-6, "mili": 1e-3}


def _prefixed(size: float, *names: str) -> dict[str, float]:
    return {p + name: float(f"{size * f:g}") for p, f in _PREFIXES.items() for name in names}


_MILLIMETRES = _prefixed(1e3, "m", "meter", "metre", "metro")
_MILLIMETRES |= dict.fromkeys(("micron", "mikron", "micra", "u", "mu", "mcm"), 1e-3)
_MILLIMETRES |= dict.fromkeys(("angstrom", "angstroem", "ang"), 1e-7)
_MILLIMETRES |= {"in": 25.4, "inch": 25.4, "inche": 25.4, "ft": 304.8, "foot": 304.8, "feet": 304.8}
_SECONDS = _prefixed(1.0, "s", "sec", "second")
_SECONDS |= {"min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0, "day": 86400.0}
_NAMES = {1e-6: ("nm", "nanometer"), 1e-3: ("um", "micrometer"), 1.0: ("mm", "millimeter")}
_NAMES |= {10.0: ("cm", "centimeter"), 1e3: ("m", "meter")}
_TIME_NAMES = {1e-6: ("us", "microsecond"), 1e-3: ("ms", "millisecond"), 1.0: ("s", "second")}
_TIME_NAMES |= {60.0: ("min", "minute"), 3600.0: ("h", "hour")}
_COUNTS = ("pixel", "pix", "px", "voxel", "vox", "index")


def millimetres(unit: object) -> float | None:
    """Return the length of a unit, or None if it is not one of length."""
    word = _plain(unit)
    return _MILLIMETRES.get(word) or (_MILLIMETRES.get(word[:-1]) if _is_plural(word) else None)


def seconds(unit: object) -> float | None:
    word = _plain(unit)
    return _SECONDS.get(word) or _SECONDS.get(word.removesuffix("s"))


def counts_voxels(unit: object) -> bool:
    return _plain(unit).removesuffix("s") in _COUNTS


def length(unit: object, notices: list[str]) -> float | None:
    """Return the same as `millimetres`, and add a notice for an image's header
    if the word is unknown.
    """
    size = millimetres(unit or "")
    if size is None and unit and _plain(unit) and not counts_voxels(unit):
        notice = f"its unit of length, {str(unit)[:30]!r}, is unknown and is taken as millimetres"
        notices += [notice] * (notice not in notices)
    return size


def _is_plural(word: str) -> bool:
    return word.endswith("s") and len(word) > 3  # "ms" and "mus" are times


def _plain(unit: object) -> str:
    """Return a unit in lower-case ASCII, undoing ImageJ's escapes and wrong encodings."""
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda m: chr(int(m[1], 16)), html.unescape(str(unit)))
    text = re.sub("Âµ|Î¼|\ufffd", "u", text)
    text = unicodedata.normalize("NFKD", text).lower().replace("μ", "u")
    if text.strip() == "a\u030a":
        return "angstrom"
    return re.sub(r"[\s._\-\"'()\[\]\u0300-\u036f]", "", text)


def named(unit: float) -> tuple[float, str, str]:
    """Return the size in mm, the symbol and the name of a unit to write lengths
    in; by default the mm.
    """
    size = unit if unit in _NAMES else 1.0
    return size, *_NAMES[size]


def named_time(unit: float) -> tuple[float, str, str]:
    """Return the same as `named` for a unit of time, with its size in seconds."""
    size = unit if unit in _TIME_NAMES else 1.0
    return size, *_TIME_NAMES[size]
