"""The motions of all blocks together, as one vector w."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.flows import motions
from gmc_jax.flows.catalogue import motion_of
from gmc_jax.flows.riders import NoRiders, RiderAnchor, Riders
from gmc_jax.flows.tree import TreeAnchor, TreeTwist
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.power import unwrap


@dataclass(frozen=True)
class Generators:
    """Arguments have an entry for each block, and any leading axes.

    A block stays where it is, with None for its anchor, unless it is one of the `members`.
    """

    blocks: tuple[Manifold, ...]
    members: tuple[int, ...] | None = None  # by default, all that have a motion

    @functools.cached_property
    def motions(self) -> dict[int, motions.Motion]:
        found = enumerate(map(motion_of, self.blocks))
        return {i: x for i, x in found if x and (self.members is None or i in self.members)}

    def pick(self, entries: Any) -> tuple[Any, ...]:
        """The members' own, from an entry for each block."""
        return tuple(entries[i] for i in self.motions)

    @property
    def work(self) -> int:
        return sum(motion.work * self.sizes[i] for i, motion in self.motions.items())

    @functools.cached_property
    def sizes(self) -> dict[int, int]:
        return {i: self.blocks[i].dimension for i in self.motions}

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    @property
    def unbounded_size(self) -> int:
        """That of the block of ordinary parameters, which is the last, if it is a member."""
        last = len(self.blocks) - 1
        return self.sizes[last] if type(self.motions.get(last)) is motions.Shift else 0

    @property
    def pose_blocks(self) -> list[int]:
        """The members that are a row of poses. Riders move with the first."""
        found = (i for i, motion in self.motions.items() if isinstance(motion, motions.Twist))
        return [i for i in found if len(unwrap(self.blocks[i])[1]) == 1]

    @property
    def node_sizes(self) -> np.ndarray:
        """A node is one point of a power, or one number of a flat space."""
        each = [(motion.node_size, self.sizes[i]) for i, motion in self.motions.items()]
        return np.concatenate([np.full(total // size, size) for size, total in each])

    def join(self, parts: dict[int, Any]) -> Any:
        """From an array (..., *powers, entries) for each block."""
        leads = {i: x.shape[: -1 - len(unwrap(self.blocks[i])[1])] for i, x in parts.items()}
        return namespace(parts).concatenate(
            [x.reshape(*leads[i], -1) for i, x in parts.items()], -1
        )

    def split(self, w: Any) -> dict[int, Any]:
        ends = itertools.accumulate(self.sizes.values())
        return {
            i: w[..., end - size : end].reshape(*w.shape[:-1], *unwrap(self.blocks[i])[1], -1)
            for (i, size), end in zip(self.sizes.items(), ends, strict=True)
        }

    def mask(self, is_member: Any) -> Any:
        """For each entry of w, from a flag for each block."""
        xp = namespace(is_member)
        return xp.concatenate([xp.broadcast_to(is_member[i], (n,)) for i, n in self.sizes.items()])

    def anchors(self, points: Any) -> tuple[Any, ...]:
        return tuple(
            self.motions[i].anchor(x) if i in self.motions else None for i, x in enumerate(points)
        )

    def _about(self, anchors: Any) -> dict[int, Any]:
        return {
            i: TreeTwist(motion.manifold) if isinstance(anchors[i], TreeAnchor) else motion
            for i, motion in self.motions.items()
        }

    def _riders(self, anchors: Any) -> NoRiders:
        if isinstance(anchors[-1], RiderAnchor):
            return Riders(anchors, self.pose_blocks[0], len(self.blocks) - 1)
        return NoRiders()

    def move(self, anchors: Any, points: Any, w: Any) -> tuple[tuple[Any, ...], Any]:
        """The points, and whether rounding left them all sound."""
        each, riders = self._about(anchors), self._riders(anchors)
        held, parts = riders.held(dict(enumerate(points))), riders.relative(self.split(w))
        moved = {i: each[i].move(anchors[i], held[i], x) for i, x in parts.items()}
        points = riders.released(held | {i: outcome[0] for i, outcome in moved.items()})
        is_sound = functools.reduce(operator.and_, (outcome[1] for outcome in moved.values()))
        return tuple(points.values()), is_sound

    def force(self, anchors: Any, points: Any, gradients: Any) -> Any:
        return self._forces(anchors, points, gradients, lambda i, m, *x: m.force(anchors[i], *x))

    def offset(self, anchors: Any, points: Any) -> Any:
        return self._read(anchors, points, lambda i, m, point: m.offset(anchors[i], point))

    def chart(self, anchors: Any, points: Any) -> Any:
        return self._read(anchors, points, lambda i, m, point: m.chart(anchors[i], point))

    def points_at(self, anchors: Any, w: Any) -> tuple[Any, ...]:
        """Of the members alone."""
        each, riders = self._about(anchors), self._riders(anchors)
        parts = riders.relative(self.split(w)).items()
        held = {i: each[i].point_at(anchors[i], x) for i, x in parts}
        return tuple(riders.released(held).values())

    def at(self, anchors: Any, points: Any, w: Any) -> tuple[Any, ...]:
        """The points at w in the anchors' charts. A block that has no chart is moved by w."""
        moved = list(self.move(anchors, points, w)[0]) if not self.has_charts else list(points)
        for i, own in self.split(w).items():
            if self.motions[i].has_chart:
                moved[i] = self.motions[i].point_at(anchors[i], own)
        return tuple(moved)

    @property
    def has_charts(self) -> bool:
        return all(motion.has_chart for motion in self.motions.values())

    def log_measure(self, anchors: Any, w: Any) -> Any:
        each, parts = self._about(anchors), self.split(w).items()
        terms = {i: each[i].log_measure(anchors[i], x)[..., None] for i, x in parts}
        return self.join(terms).sum(-1)

    @property
    def log_unit(self) -> float:
        """What `log_measure` leaves out."""
        return sum(
            m.log_unit * math.prod(unwrap(self.blocks[i])[1]) for i, m in self.motions.items()
        )

    def chart_force(self, anchors: Any, w: Any, points: Any, gradients: Any) -> Any:
        parts = self.split(w)
        return self._forces(
            anchors, points, gradients, lambda i, m, *x: m.chart_force(anchors[i], parts[i], *x)
        )

    def _read(self, anchors: Any, points: Any, of_block: Callable[..., Any]) -> Any:
        riders = self._riders(anchors)
        held = riders.held(dict(enumerate(points)))
        parts = {i: of_block(i, motion, held[i]) for i, motion in self._about(anchors).items()}
        return self.join(riders.relative(parts, -1))

    def _forces(self, anchors: Any, points: Any, slopes: Any, of_block: Callable[..., Any]) -> Any:
        """A shift's force does not depend on its point, so riders need not be held for it."""
        each, riders = self._about(anchors).items(), self._riders(anchors)
        slopes = riders.pulled_back(dict(enumerate(points)), dict(enumerate(slopes)))
        return self.join(riders.in_w({i: of_block(i, m, points[i], slopes[i]) for i, m in each}))

    def scales(self, simple: Any) -> Any:
        return self.join({i: m.scales(simple[i].unstacked) for i, m in self.motions.items()})

    @property
    def is_turn(self) -> np.ndarray:
        """Of each entry of w: whether its manifold comes round again along it."""
        return self.flat_precision(np.zeros(self.size)) > 0

    def flat_precision(self, variances: Any) -> Any:
        each = self.split(variances).items()
        return self.join({i: self.motions[i].flat_precision(x) for i, x in each})
