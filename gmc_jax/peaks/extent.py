"""How far a peak reaches along each axis, where its curvature does not tell: at a kink, on a
plateau, or against a wall. Pure, and of fixed shapes.
"""

from typing import Any

import numpy as np

from gmc_jax.common.anywhere import Numbers, copies, fold, namespace
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe

# The bulk ends where the log density has fallen by this, which is so many sd of a normal law.
_FALL, _SD = 2.0, 2.0
# A bisection changes the log of each distance by these in turn.
_BISECTION = 6 * 0.5 ** np.arange(7)


def extent(
    generators: Generators, probe: Probe, top: Point, scales: Numbers
) -> tuple[Any, Numbers]:
    """The coordinates of the bulk's middle, as a stack of one; and its sd along each axis."""
    xp, size = namespace(top, scales), generators.size
    axes, here = np.r_[np.eye(size), -np.eye(size)].astype(scales.dtype), copies(top.coordinates, 1)
    anchors, longest = (
        generators.anchors(here),
        2 / generators.flat_precision(xp.zeros_like(scales)),
    )

    def bisect(distances: Numbers, change: Numbers) -> Numbers:
        moves = axes * distances[:, None]
        values = probe(generators.move(anchors, copies(top.coordinates, 2 * size), moves)[0]).value
        distances = distances * xp.exp(xp.where(values > top.value - _FALL, change, -change))
        return xp.minimum(distances, xp.tile(longest, 2))

    changes = xp.asarray(_BISECTION, scales.dtype)
    ahead, behind = fold(bisect, xp.tile(xp.minimum(scales, longest), 2), changes).reshape(2, size)
    return generators.move(anchors, here, (ahead - behind)[None] / 2)[0], (ahead + behind) / 2 / _SD
