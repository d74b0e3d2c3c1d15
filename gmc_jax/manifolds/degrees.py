"""Directions as geologists give them."""

from typing import Any

import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import check_choice, unmasked
from gmc_jax.common.trees import is_traced

_KINDS = ("direction", "axis", "plane")


def from_degrees(bearing: Any, dip: Any, kind: str = "direction") -> Any:
    """Unit vectors (north, east, down), from angles in degrees.

    Args:
        bearing: Clockwise from north: a declination, a trend, or the strike of a plane.
        dip: Down from the horizontal: an inclination, a plunge, or the dip of a plane.
        kind: "direction" or "axis"; or "plane", which dips to the right of its strike, and gives
            its downward pole.

    >>> gmc.from_degrees([0, 90], [0, 30]).round(2)
    array([[1.  , 0.  , 0.  ],
           [0.  , 0.87, 0.5 ]])
    """
    check_choice("kind", kind, _KINDS)
    xp = namespace(bearing, dip) if is_traced((bearing, dip)) else np
    bearing, dip = xp.broadcast_arrays(unmasked(bearing), unmasked(dip))
    if xp is np:
        low = 0 if kind == "plane" else -90
        if (is_bad := ~(np.isfinite(bearing) & (low <= dip) & (dip <= 90))).any():
            k = is_bad.argmax()
            raise ValueError(
                f"bearing must be finite and dip from {low} to 90 degrees, but entry {k} has "
                f"{bearing.flat[k]:g} and {dip.flat[k]:g}. Are they swapped, or is one missing?"
            )
    if kind == "plane":
        bearing, dip = bearing - 90, 90 - dip
    bearing, dip = xp.radians(bearing), xp.radians(dip)
    return xp.stack([xp.cos(dip) * xp.cos(bearing), xp.cos(dip) * xp.sin(bearing), xp.sin(dip)], -1)


def to_degrees(vectors: Any, kind: str = "direction") -> tuple[Any, Any]:
    """The bearing, from 0 to 360, and the dip of vectors (north, east, down).

    Args:
        vectors: Along the last axis. They need not have length 1.
        kind: "direction" gives declination and inclination. "axis" gives the trend and plunge of
            the end that points down. "plane" takes poles, and gives strike and dip.

    >>> [round(float(angle)) for angle in gmc.to_degrees([0, -1, -1], "axis")]
    [90, 45]
    """
    check_choice("kind", kind, _KINDS)
    xp = namespace(vectors) if is_traced(vectors) else np
    vectors = unmasked(vectors)
    if vectors.shape[-1:] != (3,):
        raise ValueError(f"vectors must end in an axis of 3, but its shape is {vectors.shape}.")
    if kind != "direction":
        vectors = xp.where(vectors[..., 2:] < 0, -vectors, vectors)
    north, east, down = xp.moveaxis(vectors, -1, 0)
    bearing = xp.degrees(xp.arctan2(east, north))
    dip = xp.degrees(xp.arctan2(down, xp.hypot(north, east)))
    if kind == "plane":
        bearing, dip = bearing + 90, 90 - dip
    # A tiny negative angle rounds to 360 the first time.
    return bearing % 360 % 360, dip
