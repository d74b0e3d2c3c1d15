"""Groups of changes of sign and of order.

Positions are lists of leaves, each with a leading axis. An axis is named by its leaf and its number
after that one; None stands for the leaf as a whole.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

Leaves = list[np.ndarray]
Axes = tuple[tuple[int, int | None], ...]

# A copy is apart if a mode's mean is so many sd from its image.
_APART = 2


def _rows(leaf: np.ndarray, axis: int | None) -> np.ndarray:
    """As (position, index along the axis, the rest)."""
    leaf = leaf[:, None] if axis is None else np.moveaxis(leaf, 1 + axis, 1)
    return leaf.reshape(*leaf.shape[:2], -1)


def _along(values: np.ndarray, leaf: np.ndarray, axis: int | None) -> np.ndarray:
    """From (position, index), to broadcast against the leaf."""
    return values.reshape(len(values), *(-1 if k == axis else 1 for k in range(leaf.ndim - 1)))


def _overlaps(axes: Axes, leaves: Leaves, reference: Leaves) -> Any:
    """(position, the reference's index, its own), with each leaf in units of its own size."""
    pairs = [(_rows(reference[i], axis), _rows(leaves[i], axis)) for i, axis in axes]
    return sum(
        (ours @ own.conj().mT).real / (np.abs(ours).max() ** 2 + 1e-30) for ours, own in pairs
    )


class Signs(NamedTuple):
    """Each of the `free` indices changes sign along all the axes at once."""

    axes: Axes
    free: np.ndarray
    in_pairs: bool  # a rotation's columns

    @property
    def log_order(self) -> float:
        return max(self.free.sum() - self.in_pairs, 0) * math.log(2)

    def applied(self, leaves: Leaves, signs: np.ndarray) -> Leaves:
        own = dict(self.axes)
        return [
            x * _along(signs, x, own[i]).astype(x.dtype) if i in own else x
            for i, x in enumerate(leaves)
        ]

    def generators(self) -> np.ndarray:
        flips = np.eye(len(self.free), dtype=bool)[self.free]
        return 1 - 2 * (flips[:-1] ^ flips[-1] if self.in_pairs else flips)

    def best(self, overlaps: Any) -> np.ndarray:
        signs = np.where(self.free & (overlaps < 0), -1, 1)
        if self.in_pairs and self.free.any():
            weakest = np.where(self.free, np.abs(overlaps), np.inf).argmin(1)
            signs[np.arange(len(signs)), weakest] *= signs.prod(1)
        return signs

    def towards(self, leaves: Leaves, reference: Leaves, _: Any) -> np.ndarray:
        pairs = [(_rows(reference[i], axis), _rows(leaves[i], axis)) for i, axis in self.axes]
        return self.best(
            sum((a * b.conj()).real.sum(2) / (np.abs(a).max() ** 2 + 1e-30) for a, b in pairs)
        )

    def random(self, rng: Any, count: int) -> np.ndarray:
        return self.best(rng.normal(size=(count, len(self.free))))

    def holds(self, signs: np.ndarray) -> np.ndarray:
        return (self.free | (signs > 0)).all(1)

    def only(self, is_kept: np.ndarray) -> "Signs":
        """With some of its generators."""
        return self._replace(free=(self.generators()[is_kept] < 0).any(0))


class Orders(NamedTuple):
    """Indices of one class may be exchanged, along all the axes at once."""

    axes: Axes
    classes: np.ndarray

    @property
    def log_order(self) -> float:
        return sum(math.lgamma(1 + count) for count in np.bincount(self.classes))

    def applied(self, leaves: Leaves, orders: np.ndarray) -> Leaves:
        own: dict[int, Any] = dict(self.axes)
        return [
            np.take_along_axis(x, _along(orders, x, own[i]), 1 + own[i]) if i in own else x
            for i, x in enumerate(leaves)
        ]

    def generators(self) -> np.ndarray:
        pairs = itertools.combinations(range(len(self.classes)), 2)
        return swaps(
            len(self.classes), [x for x in pairs if self.classes[x[0]] == self.classes[x[1]]]
        )

    def best(self, overlaps: np.ndarray) -> np.ndarray:
        from scipy.optimize import linear_sum_assignment

        costs = np.where(self.classes[:, None] == self.classes, -np.nan_to_num(overlaps), np.inf)
        return np.array([linear_sum_assignment(x)[1] for x in costs])

    def towards(self, leaves: Leaves, reference: Leaves, signs: list[Signs]) -> np.ndarray:
        """Whatever the signs that may go with them."""
        signs = [x for x in signs if set(x.axes) <= set(self.axes)]
        plain = tuple(set(self.axes).difference(*(x.axes for x in signs)))
        overlaps = _overlaps(tuple(sorted(plain)), leaves, reference)
        for each in signs:
            own = _overlaps(each.axes, leaves, reference)
            overlaps = overlaps + np.where(each.free, np.abs(own), own)
        return self.best(overlaps)

    def random(self, rng: Any, count: int) -> np.ndarray:
        return self.best(rng.normal(size=(count, len(self.classes), len(self.classes))))

    def holds(self, orders: np.ndarray) -> np.ndarray:
        return (self.classes[orders] == self.classes).all(1)

    def only(self, is_kept: np.ndarray) -> "Orders":
        classes = np.arange(len(self.classes))
        for order in self.generators()[is_kept]:
            first, second = np.flatnonzero(order != np.arange(len(order)))
            classes[second] = classes[first]
        return self._replace(classes=classes)


def swaps(size: int, pairs: Any) -> np.ndarray:
    orders = np.tile(np.arange(size), (len(pairs), 1))
    for order, (i, j) in zip(orders, pairs, strict=True):
        order[[i, j]] = j, i
    return orders


class Group(NamedTuple):
    families: tuple[Any, ...] = ()  # the orders, and then the signs

    @property
    def log_order(self) -> float:
        return sum(family.log_order for family in self.families)

    def folded(self, leaves: Leaves, reference: Leaves) -> Leaves:
        """The copy of each position that is nearest to the one reference."""
        return self.fold(leaves, reference)[0]

    def fold(self, leaves: Leaves, reference: Leaves) -> tuple[Leaves, list[np.ndarray]]:
        """With the element of each family that took it there."""
        signs, elements = [x for x in self.families if isinstance(x, Signs)], []
        for family in self.families:
            elements.append(family.towards(leaves, reference, signs))
            leaves = family.applied(leaves, elements[-1])
        return leaves, elements

    def holds(self, elements: list[np.ndarray]) -> np.ndarray:
        """Whether each of those, which are a larger group's, is one of its own."""
        return np.all([x.holds(own) for x, own in zip(self.families, elements, strict=True)], 0)

    def scrambled(self, leaves: Leaves, rng: Any) -> Leaves:
        """By the inverse of a random element, as `fold` applies them."""
        for family in reversed(self.families):
            leaves = family.applied(leaves, family.random(rng, len(leaves[0])))
        return leaves

    def images(self, position: Leaves) -> Iterator[Leaves]:
        """For each family, those of one position under its generators."""
        return (images_under(family, position, family.generators()) for family in self.families)

    def about(self, modes: list[Leaves]) -> tuple["Group", "Group"]:
        """Its families that move some mode, and what in those leaves every mode where it is.

        Each mode is given by draws of one copy.
        """
        signs = Group(tuple(x for x in self.families if isinstance(x, Signs)))

        def moves(family: Any, up_to: Group) -> np.ndarray:
            found = np.zeros(len(family.generators()), bool)
            for draws in modes:
                centre = [x.mean(0, keepdims=True) for x in draws]
                images = up_to.folded(images_under(family, centre, family.generators()), centre)
                for x, middle, own in zip(images, centre, draws, strict=True):
                    found |= (np.abs(x - middle) > _APART * own.std(0)).reshape(len(x), -1).any(1)
            return found

        moving = tuple(
            x for x in self.families if moves(x, Group() if isinstance(x, Signs) else signs).any()
        )
        return Group(moving), Group(tuple(x.only(~moves(x, Group())) for x in moving))


def images_under(family: Any, positions: Leaves, elements: np.ndarray) -> Leaves:
    """Of each position under the first element, then under the next."""
    repeated = [np.concatenate([x] * len(elements)) for x in positions]
    return family.applied(repeated, np.repeat(elements, len(positions[0]), 0))
