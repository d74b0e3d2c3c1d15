"""Sampling loops after their warm-up, for timing them and for reading their programs."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import gmc_jax as gmc
from gmc_jax.common import xla
from gmc_jax.common.trees import take
from gmc_jax.engine.checkpoint import thaw
from gmc_jax.engine.clock import Clock
from gmc_jax.engine.runner import Runner
from gmc_jax.models import Model
from gmc_jax.runtime.density import trace_density


def force_accelerator():
    xla.on_cpu = lambda: False


def pulled(manifold):
    point = manifold.random_point(jax.random.key(0))
    return Model(lambda x, point: 50 * jnp.vdot(point, x).real, manifold, (point,))


def globe(rings, around):
    """Poses wound round a sphere, each tied to the last and to the one a turn before."""
    count = rings * around
    steps = np.arange(count)
    edges = np.r_[np.c_[steps[:-1], steps[1:]], np.c_[steps[:-around], steps[around:]]]
    turn, tilt = 2 * np.pi * steps / around, np.pi * (steps + around) / (count + 2 * around)
    out = np.stack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)], 1)
    east = np.stack([-np.sin(turn), np.cos(turn), 0 * turn], 1)
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3] = np.stack([east, np.cross(out, east), out, around * out], -1)
    moves = np.linalg.solve(poses[edges[:, 0]], poses[edges[:, 1]])
    return gmc.models.pose_graph(edges, moves, np.diag([100.0] * 3 + [1e4] * 3))


def _rotations():
    return pulled(gmc.Power(gmc.SpecialOrthogonal(3), 50))


# A model, and its metric.
LOOPS = {
    "Sphere(3)": (lambda: pulled(gmc.Sphere(3)), "frame"),
    "Stiefel(30, 3), frame": (lambda: pulled(gmc.Stiefel(30, 3)), "frame"),
    "Stiefel(30, 3), joint": (lambda: pulled(gmc.Stiefel(30, 3)), "joint"),
    "50 rotations, frame": (_rotations, "frame"),
    "50 rotations, joint": (_rotations, "joint"),
    "Unitary(3)": (lambda: pulled(gmc.Unitary(3)), "frame"),
    "SpecialUnitary(3)": (lambda: pulled(gmc.SpecialUnitary(3)), "frame"),
    "2,500 poses": (lambda: globe(50, 50), "joint"),
}
# Larger models keep the chains of their warm-up.
_MOST_COPIED = 1000


def warmed(model, metric):
    """A run of four chains, which keeps almost nothing."""
    options = {"args": model.args, "metric": metric, "num_samples": 1, "record": _first_entries}
    with warnings.catch_warnings(action="ignore"):
        return gmc.sample(jax.random.key(0), *model[:2], **options)


def _first_entries(position):
    return jax.tree.leaves(position)[0].ravel()[:3]


def affordable_chains(model, count):
    return count if gmc.Product(model.manifold).dimension <= _MOST_COPIED else 4


def runner_after(result, model, num_chains):
    """A runner, and the run's state with each chain copied until there are so many."""
    recipe = result._settings.recipe
    layout, density = (
        recipe.layout,
        trace_density(model[0], recipe.layout, model.args, _first_entries),
    )
    num_chains = affordable_chains(model, num_chains)
    saved, picks = result._checkpoint, np.arange(num_chains) % 4
    names = ("point", "slots", "log_step_size", "memory")
    own = {name: take(getattr(saved, name), picks) for name in names}
    own["metric"] = dataclasses.replace(saved.metric, scales=take(saved.metric.scales, picks))
    keys = np.random.default_rng(0).integers(2**32, size=(num_chains, 2), dtype=np.uint32)
    runner = Runner(density, recipe, num_chains, None, Clock())
    return runner, thaw(layout, saved._replace(key=keys, **own))
