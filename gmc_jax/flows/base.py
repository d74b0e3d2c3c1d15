"""What a flat metric asks of the way in which it moves its blocks."""

import math
from typing import Any, Self

from jax import Array

from gmc_jax.common.trees import node, static
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.motions import Shift

# On a flat target p never turns back. A whitened direction goes round twice in this time.
_LAP = 4 * math.pi


class Flow:
    """Moves a place by a vector w, reversibly. Points have an entry for each of its blocks."""

    generators: Generators
    anchors: tuple[Any, ...]

    def enter(self, points: Any) -> Any:
        return points

    def leave(self, place: Any) -> Any:
        return place

    def move(self, place: Any, w: Array) -> tuple[Any, Any]:
        """The new place, and whether rounding left it sound."""
        raise NotImplementedError

    def force(self, place: Any, gradient: Any) -> Array:
        """The gradient in w of the log density and of `log_jacobian`."""
        raise NotImplementedError

    def log_jacobian(self, place: Any) -> Any:
        """The log density of the manifold's measure, against the one that `move` keeps."""
        return 0

    def lap_time(self) -> float:
        return math.inf

    # Warm-up calls the rest, on stacks of points in NumPy or JAX.

    @property
    def work(self) -> float:
        """What a step costs beyond a geodesic's, in additions."""
        return self.generators.work

    def coordinates(self, points: Any) -> Any:
        """About the w that leads from the anchors to each point."""
        raise NotImplementedError

    def plain(self) -> Self:
        """One of the same shape that assumes nothing of the target."""
        return self


@node
class Motions(Flow):
    """Φ(w) acts on the point where it is. Poses whose anchor holds a tree move along that."""

    generators: Generators = static()
    anchors: tuple[Any, ...]

    def move(self, place: Any, w: Array) -> tuple[Any, Any]:
        return self.generators.move(self.anchors, place, w)

    def force(self, place: Any, gradient: Any) -> Array:
        return self.generators.force(self.anchors, place, gradient)

    def lap_time(self) -> float:
        is_flat = all(type(motion) is Shift for motion in self.generators.motions.values())
        return math.inf if is_flat else _LAP

    def coordinates(self, points: Any) -> Any:
        return self.generators.offset(self.anchors, points)


def motions_of(generators: Generators, anchors: tuple[Any, ...]) -> Motions:
    """The flow of the members alone."""
    return Motions(Generators(generators.pick(generators.blocks)), generators.pick(anchors))
