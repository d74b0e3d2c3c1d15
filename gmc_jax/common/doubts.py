"""The one class of warning."""

import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class SamplingWarning(UserWarning):
    """A run cannot be trusted as it stands.

    Args:
        message: What was seen, and what to try.
        kind: A short name for the cause, such as "divergence". docs/warnings.md lists them.

    >>> gmc.SamplingWarning("Too few effective draws.", kind="few_draws").kind
    'few_draws'
    """

    def __init__(self, message: str = "", kind: str = "other") -> None:
        super().__init__(message)
        self.kind = kind


class Doubt(NamedTuple):
    kind: str
    text: str


def warn(doubts: Iterable[Doubt]) -> None:
    """Each warning points at the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    for kind, text in doubts:
        warnings.warn(SamplingWarning(text, kind), stacklevel=level)


def checked(what: str, check: Callable[..., Iterable[Doubt]], *arguments: Any) -> list[Doubt]:
    """The doubts that a check finds. One that fails is a doubt itself, and costs no draws."""
    try:
        return list(check(*arguments))
    except (Exception, KeyboardInterrupt) as error:
        text = f"The check of {what} ended in {error!r}, so it was not made. The draws are kept."
        return [Doubt("unchecked", text)]
