"""Where this process spends its time, and what it sends to other ranks."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

_seconds: defaultdict[str, float] = defaultdict(float)
_open = ["other"]
_since = perf_counter()

traffic: Counter[str] = Counter()
"""Running totals, under keys such as "ghost bytes" and "fft messages"."""


def _charge() -> None:
    global _since
    now = perf_counter()
    _seconds[_open[-1]] += now - _since
    _since = now


@contextmanager
def timed(category: str) -> Iterator[None]:
    """Charge a block or a function to a category. Nested time counts for the innermost only."""
    _charge()
    _open.append(category)
    try:
        yield
    finally:
        _charge()
        _open.pop()


def seconds(since: dict[str, float] | None = None) -> dict[str, float]:
    """Seconds per category, less an earlier reading. Unclaimed time is "other"."""
    _charge()
    return {name: total - (since or {}).get(name, 0.0) for name, total in _seconds.items()}


def count_message(purpose: str, size: int, messages: int = 1) -> None:
    traffic[f"{purpose} bytes"] += size
    traffic[f"{purpose} messages"] += messages
