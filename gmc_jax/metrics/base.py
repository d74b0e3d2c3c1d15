"""What the kernels and the warm-up ask of a metric."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.linalg import inner
from gmc_jax.common.trees import Tree, take
from gmc_jax.manifolds.base import size_of

# The greatest angle, in radians, that one step may turn. Without it a flat target, which accepts
# every step, would drive the step size up for ever.
MAX_ANGLE = 1.2
# Early draws see little of the target, so a variance may be guessed this far above theirs.
_SLACK = 1e4


class Drift(NamedTuple):
    place: Any
    momentum: Any
    succeeded: Any = True


class Memory(NamedTuple):
    """What a chain keeps of its place in a chart. Found from the point, z would be rounded."""

    z: Any
    force: Any
    log_jacobian: Any


class Metric:
    """How a momentum is drawn, kicked and moved. Subclasses are pytrees.

    A place is a point together with whatever the metric caches about it. A momentum is a pytree
    of standard normal tangent components, so it can be scaled and added.
    """

    manifold: Any

    @property
    def turns(self) -> Any:
        """Whether a drift solves the motion of a normal law, so that one step may be enough.

        It is False for every metric but a chart, in which it may be a traced value.
        """
        return False

    @property
    def noise_size(self) -> int:
        return size_of(self.manifold)

    @property
    def unstacked(self) -> Any:
        """The metric of one point of a power, with the power's axes on its arrays."""
        return self

    def pick(self, slot: Array) -> "Metric":
        """One of the metrics along the leading axis."""
        return take(self, slot)

    def enter(self, point: Any) -> Any:
        return point

    def prepared(self, place: Any, gradient: Any) -> Any:
        """The place, with whatever `kick` caches about this gradient."""
        return place

    def begin(self, point: Any, gradient: Any, memory: Memory | None) -> Any:
        """The place at which a trajectory starts."""
        return self.prepared(self.enter(point), gradient)

    def memory(self, place: Any) -> Memory | None:
        return None

    def leave(self, place: Any) -> Any:
        return place

    def draw(self, place: Any, noise: Array) -> Tree:
        """A momentum, from `noise_size` standard normal numbers."""
        raise NotImplementedError

    def kick(self, place: Any, momentum: Tree, gradient: Any, time: Array) -> Tree:
        raise NotImplementedError

    def drift(self, place: Any, momentum: Tree, time: Array) -> Drift:
        raise NotImplementedError

    def energy(self, place: Any, momentum: Tree) -> Array:
        """All of the Hamiltonian but −log π."""
        return inner(momentum, momentum) / 2

    def heading(self, place: Any, momentum: Tree) -> Array:
        """The whitened direction of travel as an ambient vector, for the U-turn test."""
        return momentum.ravel()

    def lap_time(self) -> Array:
        """Time enough for even a slow direction to go round the manifold."""
        return 10 * math.sqrt(self.noise_size) * jnp.asarray(self.max_step_size())

    # Warm-up calls the rest in NumPy or JAX, on a metric whose arrays have any leading axes.

    def max_step_size(self) -> Any:
        return np.inf

    def whiten(self, points: Any) -> Any:
        """How far each draw is from the first, in units in which the momentum is standard."""
        raise NotImplementedError

    def refit(self, points: Any, forces: Any) -> Any:
        """A better metric, from draws and their tangent gradients along a first axis."""
        raise NotImplementedError


def scale_from_spread(variance: Any, force_variance: Any) -> Any:
    """σ⁴ = Var(x) / Var(g), which is exact for a normal target wherever the draws lie."""
    xp = namespace(variance)
    return xp.sqrt(xp.minimum(xp.sqrt(variance) / xp.sqrt(force_variance), _SLACK * variance))
