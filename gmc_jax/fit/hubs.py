"""Finding the ordinary coordinates that set the width of others, from draws and their forces.

Where a child is narrow its force is large. So the size of that force is correlated with the hub.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import take
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.widening import Widening
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Layout, unflatten
from gmc_jax.recipe import Recipe

# A hub's rank correlation with some force is this many standard errors. The first's is this large.
_SURE, _MATERIAL = 5.0, 0.3
# Within single chains it is at least this many, or it only tells one mode from another.
_WITHIN_CHAINS = 3.0
# At this correlation, a width changes by about a factor of 2 for each sd of its hub.
_DEEP = 0.5
# The chains share a chart if their points' variance about one anchor is under this, for a column.
_NEAR_THE_ANCHOR = 0.5
# A log density is like a normal one's if its variance is under this multiple of d / 2.
_NEARLY_NORMAL = 1.3


class Funnel(NamedTuple):
    scale: str
    governs: tuple[str, ...]
    is_deep: bool


class Hubs(NamedTuple):
    members: tuple[int, ...]
    generators: Generators  # of the members
    anchors: tuple[Any, ...]
    indices: np.ndarray  # in w
    strengths: np.ndarray  # (entry, hub): the correlations, in standard errors
    draws: Point  # those that are distinct, along one axis


def find_hubs(recipe: Recipe, draws: Point) -> Hubs | None:
    """From draws (draw, chain) with tangent gradients."""
    layout, motions = recipe.layout, recipe.generators.motions
    is_new = np.diff(draws.value, axis=0, prepend=np.nan) != 0
    chain, row = np.nonzero(is_new.T)
    draws = take(draws, (row, chain))
    anchors = {i: anchor_among(motions[i], draws.coordinates[i]) for i in recipe.chart_members}
    members = tuple(i for i, anchor in anchors.items() if anchor is not None)
    if len(layout.curved) not in members or len(chain) < (_SURE / _DEEP) ** 2:
        return None
    generators = Generators(tuple(layout.blocks[i] for i in members))
    own = tuple(anchors[i] for i in members)
    points, gradients = ([x[i] for i in members] for x in (draws.coordinates, draws.gradient))
    sizes = _ranks(np.abs(generators.force(copies(own, 1), points, gradients)))
    places, first = _ranks(draws.coordinates[-1]), generators.size - layout.blocks[-1].dimension
    chosen, strengths = _select(sizes, places, chain, first)
    return (
        Hubs(members, generators, own, first + np.array(chosen), strengths, draws)
        if chosen
        else None
    )


def anchor_among(motion: Any, points: np.ndarray) -> Any:
    """An anchor in the midst of the points; None if they are spread, or in several modes."""
    anchor = motion.anchor(points[-1:])
    middle = motion.move(anchor, points[-1:], motion.offset(anchor, points).mean(0, keepdims=True))[
        0
    ]
    anchor = motion.anchor(middle.astype(points.dtype))
    w = motion.chart(anchor, points)
    angles = np.where(motion.flat_precision(0 * w) > 0, 2 * np.arctan(w / 2), 0)
    columns = math.prod(motion.manifold.shape[1:]) if motion.loses_rank else w.shape[-1]
    return take(anchor, 0) if (angles**2).sum(-1).mean() / columns < _NEAR_THE_ANCHOR else None


def _ranks(columns: np.ndarray) -> np.ndarray:
    """With mean 0 and length 1; or all zero, for a column that never changes."""
    rows, count = np.ascontiguousarray(columns.T), len(columns)
    ranks, grid = np.empty(rows.shape, np.float32), np.arange(count) - (count - 1) / 2
    np.put_along_axis(ranks, rows.argsort(1), (grid / np.linalg.norm(grid))[None], 1)
    return (ranks * (np.ptp(rows, axis=1) > 1e-5 * np.abs(rows).max(1))[:, None]).T


def _correlations(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    lengths = np.outer(*(np.linalg.norm(x, axis=0) + 1e-3 for x in (left, right)))
    return np.abs(left.T @ right) / lengths


def _select(sizes: Any, places: Any, chain: Any, first: int) -> tuple[list[int], Any]:
    """The strongest hub first. What it explains is taken out of all ranks before the next."""
    count, own = len(chain), np.arange(places.shape[1])
    of_chain = (chain[:, None] == np.unique(chain)).astype(np.float32)
    chain_means = (of_chain / of_chain.sum(0)).T
    rows, as_child = np.ones(sizes.shape[1], bool), np.zeros(len(own))
    chosen: list[int] = []
    columns: list[Any] = []
    while True:
        found = _correlations(sizes, places)
        found[first + own, own] = 0
        # A child whose own force depends on its hub would otherwise pass for the hub of that.
        strongest = found[rows].max(0, initial=0)
        least = max(_SURE / count**0.5, 0 if chosen else _MATERIAL)
        as_child = np.maximum(as_child, found[first:].max(1))
        is_fit = (strongest > least) & (strongest > as_child)
        for k in own[is_fit][np.argsort(-strongest[is_fit])]:
            pair = (sizes[:, found[:, k].argmax(), None], places[:, k, None])
            if (
                _correlations(*(x - of_chain @ (chain_means @ x) for x in pair))
                > _WITHIN_CHAINS / count**0.5
            ):
                break
        else:
            return chosen, np.array(columns).T
        chosen.append(int(k))
        columns.append(found[:, k] * count**0.5)
        rows[first + k], unit = False, places[:, k] / np.linalg.norm(places[:, k])
        sizes, places = (x - np.outer(unit, unit @ x) for x in (sizes, places))


def may_be_a_ridge(layout: Layout, hubs: Hubs) -> bool:
    """Where widths change the log density must vary too, by more than a normal law's does."""
    return bool(hubs.draws.value.var() < _NEARLY_NORMAL * (layout.dimension + 0.5) / 2)


def named(layout: Layout, hubs: Hubs) -> tuple[Funnel, ...]:
    strengths = hubs.strengths / (_DEEP * len(hubs.draws.value) ** 0.5)
    return _named(layout, hubs.members, hubs.generators, hubs.indices, strengths)


def widened(
    layout: Layout, members: tuple[int, ...], generators: Generators, widening: Widening
) -> tuple[Funnel, ...]:
    """Those hubs of a large target that do much of the widening."""
    sizes = np.linalg.norm(widening.slopes, axis=1)
    hubs, slopes = take(widening, sizes > sizes.max() / 2)
    return _named(layout, members, generators, hubs.argmax(1), np.abs(slopes.T) / math.log(2))


def _named(
    layout: Layout, members: tuple[int, ...], generators: Generators, indices: Any, strengths: Any
) -> tuple[Funnel, ...]:
    """A few hubs are named by their entries, and many by their parameters. A deep funnel has a
    strength over 1.
    """
    curved = [np.full(n, layout.curved[members[i]]) for i, n in [*generators.sizes.items()][:-1]]
    sizes = [math.prod(shape) for shape in layout.flat.values()]
    owners = np.concatenate([*curved, np.repeat(list(layout.flat), sizes)])
    strengths[indices] = 0
    found: dict[str, np.ndarray] = {}
    for index, column in zip(indices, strengths.T, strict=True):
        name, entries = layout.names[owners[index]], np.flatnonzero(owners == owners[index])
        if len(entries) > 1 and (owners[indices] == owners[index]).sum() <= 2:
            place = np.argwhere(unflatten(entries, layout.flat[owners[index]]) == index)[0]  # type: ignore[arg-type]
            name += str(place.tolist())
        found[name] = np.maximum(found.get(name, 0), column)
    return tuple(
        Funnel(
            name,
            tuple(layout.names[i] for i in np.unique(owners[x >= 0.7 * x.max()])),
            bool(x.max() > 1),
        )
        for name, x in found.items()
    )
