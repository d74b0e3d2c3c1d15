"""Every family, and the member that each seed gives."""

import zlib

import numpy as np

import gmc_jax as gmc
from benchmarks.random_targets import grids
from benchmarks.random_targets.laws import (
    Flat,
    Frame,
    Logits,
    LogRatios,
    Logs,
    Round,
    Subspace,
    Walled,
    funnel,
    ridge,
    skewed,
)
from benchmarks.random_targets.mixtures import mixture, nested

_TURN, _ANGLE = Round(gmc.SpecialOrthogonal(3)), Round(gmc.Circle())

FAMILIES = {
    "scales": mixture({"x": Flat(12, scales=1000)}),
    "large": mixture({"x": Flat(200, scales=10)}),
    "skewed": mixture({"x": Flat(5, skewed, scales=30)}),
    "funnel": mixture({"x": Flat(8, funnel, is_correlated=False)}),
    "ridge": mixture({"x": Flat(2, ridge)}),
    "bounded": mixture({"scale": Logs(2), "chance": Logits(2), "weights": LogRatios(3)}),
    "walls": mixture({"x": Walled(4)}),
    "subspace": mixture({"x": Subspace(gmc.Grassmann(5, 2))}),
    "diffuse": grids.diffuse_direction(),
    "peaks-3": mixture({"x": Flat(3)}, 5),
    "peaks-40": mixture({"x": Flat(40)}, 3),
    "skewed-peaks": mixture({"x": Flat(3, skewed)}, 3),
    "stiff-peaks": mixture({"x": Flat(10, scales=20, is_turned=True)}, 3),
    "directions-3": mixture({"x": Round(gmc.Sphere(3))}, 5),
    "directions-30": mixture({"x": Round(gmc.Sphere(30))}, 3),
    "poses": mixture({"turn": _TURN, "shift": Flat(3)}, 3),
    "frames": mixture({"x": Frame()}, 3),
    "states": mixture({"x": Round(gmc.ComplexSphere(2)), "phase": _ANGLE, "rate": Logs(1)}, 3),
    "pedestal": mixture({"x": Flat(6)}, 2, nested),
    "copies": mixture({"x": Round(gmc.Sphere(4))}, 2, mirrors=True),
    "tone": grids.tone(has_aliases=False),
    "aliases": grids.tone(has_aliases=True),
    "lines": grids.lines(),
}


def member(name, seed):
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    with np.errstate(all="ignore"):
        while (target := FAMILIES[name].draw(rng)) is None:
            pass
    return target
