"""A target of the suite, with what is known of its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Problem(NamedTuple):
    logdensity: Callable
    manifold: Any
    watch: Callable  # NumPy draws (chain, draw, ...) -> (chain, draw, quantity)
    args: tuple = ()
    start: Any = None
    mean: Any = None  # of the first watched quantities
    error: Any = 0.0  # of that mean
    sd: Any = None
    due: tuple = ()  # kinds of warning that are the right outcome


def columns(*arrays):
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], -1)
