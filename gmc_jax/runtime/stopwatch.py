"""The time that this process has spent on tracing and compiling, in any of its threads."""

import contextlib
import threading
import time
from collections.abc import Iterator

_LOCK = threading.Lock()
_running, _seconds = 0, 0.0


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    _count(1)
    try:
        yield
    finally:
        _count(-1)


def _count(change: int) -> None:
    global _running, _seconds
    with _LOCK:
        was_running, _running = _running > 0, _running + change
        _seconds += (was_running - (_running > 0)) * time.monotonic()


def reading() -> tuple[float, float]:
    """The monotonic clock; and those seconds, of which any overlap counts once."""
    with _LOCK:
        now = time.monotonic()
        return now, _seconds + now * (_running > 0)
