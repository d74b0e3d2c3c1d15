"""A family has one manifold and one density, so it compiles once. Its members differ in `args`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# A part of less weight need not be found. Any other must draw this share of dispersed climbs.
MATTERS, FINDABLE = 0.005, 0.1


class Target(NamedTuple):
    numbers: Any  # the density's one argument
    statistics: Callable  # from positions (chain, draw) to (chain, draw, statistic)
    means: np.ndarray  # exact
    sds: np.ndarray  # exact, or a bound from above
    log_evidence: float
    peaks: list  # a position in each part that matters, but for copies and nested parts


class Family(NamedTuple):
    logdensity: Callable  # of a dict of parameters, and a target's numbers
    manifold: dict
    draw: Callable  # from a NumPy generator to a `Target`, or to None if that could not be found
    inequalities: Callable | None = None
    has_rivals: bool = True  # a member may have several parts
    has_copies: bool = False


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def rounded(numbers):
    """The truth is that of the numbers which the sampler gets."""
    return {name: np.asarray(x, np.float32).astype(float) for name, x in numbers.items()}


def constant(rng):
    """In a quarter of the targets the log density is as large as that of a large data set."""
    return float(np.float32(-1e5 if rng.random() < 0.25 else rng.normal(0, 5)))
