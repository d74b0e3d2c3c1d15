"""Jumps between modes, each of which has a chart.

q is the mixture of the charts' normal laws, and r(x) has each one's share of q(x). A chain draws a
label from r(x). It proposes the point with the same z in another chart, and accepts by π/q. Both
are exact for any charts and any weights.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import choose, namespace
from gmc_jax.common.trees import node, take
from gmc_jax.kernels.target import Point, Target
from gmc_jax.manifolds.layout import Coordinates


@node
class Mixture:
    """Of the blocks of its table, with respect to their own measure."""

    table: Any  # a `Table` of charts; in a checkpoint, its arrays
    log_weights: Any
    log_volumes: Any  # the part of each chart's log Jacobian that is constant

    def parts(self, coordinates: Coordinates) -> tuple[Any, Any]:
        """Each chart's z, and the log of its term of q. On the host, of a stack of points."""
        xp, points = namespace(self, coordinates), self.table.own(coordinates)

        def part(chart: Any) -> tuple[Any, Any]:
            place = chart.enter(points)
            return place.z, -(place.z**2).sum(-1) / 2 - place.chart.log_jacobian

        if xp is np:
            each = (part(take(self.table.metrics, k)) for k in range(self.table.rows))
            z, logs = map(np.stack, zip(*each, strict=True))
        else:
            z, logs = jax.vmap(part)(self.table.metrics)
        logs = logs.T + (self.log_weights - self.log_volumes - z.shape[-1] / 2 * math.log(math.tau))
        return z, xp.where(xp.isfinite(logs), logs, -np.inf)

    def placed(self, chart: Any, z: Any, coordinates: Coordinates) -> tuple[Coordinates, Any]:
        """With the table's blocks at z; and whether that is inside the chart."""
        place = chart.at(z).chart
        moved = dict(zip(self.table.blocks, place.points, strict=True))
        blocks = tuple(moved.get(i, x) for i, x in enumerate(coordinates))
        return blocks, namespace(z).isfinite(place.log_jacobian)


class Modes(NamedTuple):
    """What a search found."""

    mixture: Mixture
    labels: Any  # of each chart: the mode of which it holds a copy. A spare one has no weight
    peaks: Coordinates  # of each mode, and then spare ones
    climbs: Any

    @property
    def number(self) -> int:
        return int(np.max(self.labels)) + 1

    @property
    def are_several(self) -> Any:
        """A trace has room for several in any case, so there this is a value."""
        return len(self.labels) > 1 and self.labels.max() > 0


class Landing(NamedTuple):
    point: Point
    slot: Array
    log_shares: Array  # r


def jump(rng_key: Array, point: Point, target: Target, mixture: Mixture) -> Landing:
    count = mixture.table.rows
    noise = jax.random.gumbel(rng_key, (2 * count + 1,), point.value.dtype)
    z, logs = mixture.parts(point.coordinates)
    here, there = (logs + noise[:count]).argmax(), (mixture.log_weights + noise[count:-1]).argmax()
    coordinates, is_inside = mixture.placed(mixture.table.pick(there), z[here], point.coordinates)
    proposal, new_logs = target(coordinates), mixture.parts(coordinates)[1]
    old, new = jax.nn.logsumexp(logs), jax.nn.logsumexp(new_logs)
    gain = proposal.value - new - point.value + old
    # The exponential of minus a Gumbel number is exponential.
    is_accepted = is_inside & (here != there) & jnp.isfinite(gain) & (gain > -jnp.exp(-noise[-1]))
    return choose(
        is_accepted, Landing(proposal, there, new_logs - new), Landing(point, here, logs - old)
    )


def keeps_label(
    rng_key: Array, landing: Landing, moved: Point, mixture: Mixture, is_charted: Any = True
) -> Landing:
    """A move under the label's own chart stands only with the chance r(moved) / r(before)."""
    shares = jax.nn.log_softmax(mixture.parts(moved.coordinates)[1])
    gain = shares[landing.slot] - landing.log_shares[landing.slot]
    is_kept = gain > -jax.random.exponential(rng_key, dtype=gain.dtype)
    return choose(
        is_kept | jnp.logical_not(is_charted), Landing(moved, landing.slot, shares), landing
    )
