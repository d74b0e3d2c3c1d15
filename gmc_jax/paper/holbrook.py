"""Algorithms 1 and 2 of Holbrook (2018), written in ṽ = A^(1/2) v.

In ṽ the drift is the plain geodesic and the kinetic energy is |ṽ|²/2. Only the kick sees M.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gmc_jax.common.checks import float_dtype
from gmc_jax.common.linalg import inner, matmul
from gmc_jax.common.trees import is_traced, node, static
from gmc_jax.manifolds.layout import Coordinates, Layout, flatten, unflatten
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.stiefel import Orthonormal
from gmc_jax.metrics.base import Drift, Metric
from gmc_jax.metrics.catalogue import stack_like
from gmc_jax.metrics.mass import block_metric, flat_metric
from gmc_jax.metrics.tuned import Bound
from gmc_jax.paper import degenerate


class _Place(NamedTuple):
    point: Array
    inverse_root: Array
    log_determinant_gradient: Array


@node
class HolbrookMetric(Metric):
    unit: Metric
    mass: Array
    algorithm: int = static()
    as_printed: bool = static()

    @property
    def noise_size(self) -> int:
        return self.unit.noise_size

    def enter(self, point: Array) -> _Place:
        at = (self.unit.manifold, point, self.mass)
        slope = degenerate.log_pseudo_determinant_gradient(*at)
        return _Place(point, degenerate.pseudo_inverse_sqrt(*at), slope)

    def leave(self, place: _Place) -> Array:
        return place.point

    def draw(self, place: _Place, noise: Array) -> Array:
        return self.unit.draw(place.point, noise)

    def kick(self, place: _Place, momentum: Array, gradient: Array, time: Array) -> Array:
        # These are the printed signs. Any force that depends on x alone leaves the chain exact.
        force = gradient + (0.5 if self.algorithm == 1 else -0.5) * place.log_determinant_gradient
        whitened = unflatten(matmul(place.inverse_root, flatten(force)), force.shape)
        return self.unit.kick(place.point, momentum, whitened, time)

    def drift(self, place: _Place, momentum: Array, time: Array) -> Drift:
        moved = self.unit.drift(place.point, momentum, time)
        return moved._replace(place=self.enter(moved.place))

    def energy(self, place: _Place, momentum: Array) -> Array:
        energy = inner(momentum, momentum) / 2
        if self.algorithm == 1 and self.as_printed:
            energy += degenerate.log_pseudo_determinant(self.unit.manifold, place.point, self.mass)
        return energy


def holbrook_metric(
    layout: Layout, masses: list[Array | None], algorithm: int, as_printed: bool
) -> Bound:
    dtype, blocks = float_dtype(), []
    for i in layout.curved:
        base, mass = unwrap(layout.factors[i])[0], masses[i]
        metric = block_metric(base, None, dtype)
        if mass is not None:
            if not isinstance(base, Sphere | Orthonormal):
                raise ValueError(
                    f"holbrook needs a sphere or a frame, but {layout.names[i]!r} is on {base!r}. "
                    "Pass its mass matrix to hmc or nuts as the metric."
                )
            metric = HolbrookMetric(metric, mass, algorithm, as_printed)
        blocks.append(stack_like(layout.factors[i], metric))
    return Bound((*blocks, *flat_metric(layout, masses, dtype)))


def check_tangent_rank(layout: Layout, masses: list[Array | None], start: Coordinates) -> None:
    for i, points in zip(layout.curved, start, strict=False):
        base, mass = unwrap(layout.factors[i])[0], masses[i]
        if mass is None or is_traced((mass, points)):
            continue
        project = jax.vmap(degenerate.projected_mass, (None, 0, None))
        values = np.linalg.eigvalsh(project(base, points.reshape(-1, *base.shape), mass))
        tolerance = 4 * values.shape[1] * np.finfo(values.dtype).eps * values[:, -1]
        if (values[:, -base.dimension] <= tolerance).any():
            raise ValueError(
                f"The mass matrix of {layout.names[i]!r} is singular on the tangent space at the "
                f"start: ΠMΠ must have rank {base.dimension}. Start elsewhere, or add to M."
            )
