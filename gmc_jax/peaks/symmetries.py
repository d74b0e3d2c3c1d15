"""The changes of sign and of order that a density cannot tell apart, found by trying them."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gmc_jax.common.trees import take
from gmc_jax.manifolds.bounded import Interval
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.ordinary import Euclidean, Positive
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.simplex import Simplex
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.stiefel import Stiefel
from gmc_jax.manifolds.unitary import ComplexSphere, ComplexStiefel
from gmc_jax.peaks.groups import Axes, Group, Leaves, Orders, Signs, images_under, swaps

LogDensity = Callable[[Leaves], np.ndarray]

# Matching costs the cube of the labels, and trying each sign alone a density for each.
_MOST_LABELS, _MOST_SIGNS = 32, 256
# Of more axes of one length than this, only a few at a time and nearly all are tried together.
_MOST_AXES = 8
# Two log densities are equal if they differ by less than this, and this many times their rounding.
_EQUAL, _ROUNDINGS = 0.01, 3
# The rounding is measured over steps of so many of the positions' own roundings.
_NUDGES = (3, 20)
_PRODUCTS = 256


def level_test(logdensity: LogDensity, positions: Leaves) -> Callable[..., np.ndarray]:
    """Tells whether the density at images of those positions, or of some, is the same as there."""
    values, rng, rounding = logdensity(positions), np.random.default_rng(0), 0.0
    for size in _NUDGES:
        steps = [
            size * np.finfo(values.dtype).eps * x * rng.normal(size=x.shape) for x in positions
        ]
        ahead, behind = (
            logdensity(
                [
                    (x + sign * step).astype(x.dtype)
                    for x, step in zip(positions, steps, strict=True)
                ]
            )
            for sign in (1, -1)
        )
        bends = np.abs((ahead - values) + (behind - values))
        rounding = max(rounding, bends[np.isfinite(bends)].max(initial=0))
    tolerance = _EQUAL + _ROUNDINGS * np.maximum(rounding, np.spacing(np.abs(values)))

    def is_level(images: Leaves, own: Any = slice(None)) -> np.ndarray:
        changes = logdensity(images).reshape(-1, len(values[own])) - values[own]
        return np.abs(changes) <= tolerance[own]

    return is_level


def _axes(layout: Layout) -> tuple[dict[int, list[Any]], dict[int, list[Any]]]:
    """By their length: those that may change their order, and those that may change signs."""
    ordered: dict[int, list[Any]] = {}
    signed: dict[int, list[Any]] = {}
    for i, factor in enumerate(layout.factors):
        (base, counts), shape = unwrap(factor), factor.shape
        powers, every = list(range(len(counts))), list(range(len(shape)))
        last = every[-1:] if isinstance(base, Stiefel | ComplexStiefel) else []
        is_even = isinstance(base, Interval) and not (np.ptp(base.low) or np.ptp(base.high))
        is_free = is_even or isinstance(base, Euclidean | Positive | Circle | Simplex)
        for axis in every if is_free else powers + last:
            if 1 < shape[axis] <= _MOST_LABELS:
                ordered.setdefault(shape[axis], []).append((i, axis))
        axes: list[Any] = []
        if isinstance(base, SpecialOrthogonal):
            axes = every[-1:]
        elif isinstance(base, Euclidean | Circle):
            axes = [*every, None]
        elif last or isinstance(base, Sphere | ComplexSphere):
            axes = [*powers, *last, None]
        for axis in axes:
            signed.setdefault(1 if axis is None else shape[axis], []).append((i, axis))
    return ordered, signed


def _subsets(axes: list[Any], taken: set[int]) -> Iterator[Axes]:
    """The smallest first, of leaves that are not `taken` by then, and with one axis of each."""
    count = len(axes)
    for size in range(1, count + 1) if count <= _MOST_AXES else (1, 2, count - 1, count):
        for own in itertools.combinations(axes, size):
            leaves = {i for i, _ in own}
            if len(leaves) == size and not leaves & taken:
                yield own


def find_group(layout: Layout, logdensity: LogDensity, positions: Leaves) -> Group:
    """Each change is tried on the first position, and if it passes there, on all."""
    is_level, rng = level_test(logdensity, positions), np.random.default_rng(0)

    def keeps(family: Any, elements: np.ndarray) -> np.ndarray:
        passes = np.ones(len(elements), bool)
        for own in (slice(1), slice(None)):
            if passes.any():
                images = images_under(family, [x[own] for x in positions], elements[passes])
                passes[passes] = is_level(images, own).all(1)
        return passes

    (ordered, signed), orders, signs = _axes(layout), list[Orders](), list[Signs]()
    taken: set[int] = set()
    for size, axes in ordered.items():
        pairs = np.array(list(itertools.combinations(range(size), 2)))
        for own in _subsets(axes, taken):
            family = Orders(own, np.arange(size))
            if not keeps(family, swaps(size, pairs[np.ptp(pairs, axis=1) == 1])).any():
                continue
            for first, second in pairs[keeps(family, swaps(size, pairs))]:
                family.classes[second] = family.classes[first]
            orders.append(family)
            taken |= {i for i, _ in own}
    permuted, taken = set(taken), set()
    for size, axes in sorted(signed.items(), reverse=True):
        for own in _subsets(axes, taken):
            leaves = {i for i, _ in own}
            if leaves & permuted and not any(set(own) <= set(x.axes) for x in orders):
                continue
            in_pairs = any(
                isinstance(unwrap(layout.factors[i])[0], SpecialOrthogonal) for i in leaves
            )
            flips = Signs(own, np.ones(size, bool), in_pairs)
            if size > _MOST_SIGNS:
                flips.free[:] = keeps(flips, flips.random(rng, 8)).all()
            else:
                passes = keeps(flips, flips.generators())
                flips.free[:] = np.append(passes, passes.any()) if in_pairs else passes
            if flips.free.any():
                signs.append(flips)
                taken |= leaves
    # Each change may lead to a copy, and two of them together to where a wall has cut one off.
    group, picks = Group(), np.arange(_PRODUCTS) % len(positions[0])
    for each in (*orders, *signs):
        larger = Group((*group.families, each))
        products = larger.scrambled(larger.scrambled(take(positions, picks), rng), rng)
        is_sound = is_level(products, picks).all()
        group = larger if is_sound else group
    return group
