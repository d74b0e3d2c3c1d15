"""How wide the target is in the units of a metric. σ is the sd of its widest direction."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation.length import largest_variance, typical_sigma
from gmc_jax.adaptation.state import Tuner
from gmc_jax.common.anywhere import Numbers, median, namespace
from gmc_jax.common.trees import is_traced, take
from gmc_jax.fit.chart import places_of
from gmc_jax.fit.draws import POOLED_CHAINS, Draws, jump_variance
from gmc_jax.fit.offsets import Offsets
from gmc_jax.fit.root import widest_direction
from gmc_jax.flows.motions import spread_per_column
from gmc_jax.metrics.sparse_root import SparseRoot
from gmc_jax.recipe import Recipe


def block_sigmas(tuner: Tuner, draws: Draws) -> np.ndarray:
    """Of each block under its scales."""
    scales = take(tuner.tuning.scales, slice(POOLED_CHAINS))
    blocks = zip(scales, draws.pooled.coordinates, strict=True)
    return np.array([typical_sigma(metric.whiten(x), draws.count) for metric, x in blocks])


def sigma_of(recipe: Recipe, tuner: Tuner, draws: Draws, kinds: Numbers) -> Numbers:
    """Where `kinds` is 0 a block is taken under its scales, and elsewhere under its table."""
    xp, points, parts, least = namespace(draws, kinds), draws.pooled.coordinates, [], 0

    def add(is_in_use: Numbers, whiten: Callable[..., Any], *arguments: Any) -> None:
        if is_traced(is_in_use) or is_in_use:
            for part in jax.tree.leaves(whiten(*arguments)):
                parts.append(xp.where(is_in_use, part, 0).reshape(*part.shape[:2], -1))

    for i, metric in enumerate(take(tuner.tuning.scales, slice(POOLED_CHAINS))):
        add(kinds[i] == 0, metric.whiten, points[i])
    for table, slots in tuner.fitted:
        is_member = kinds[np.array(table.blocks)] > 0
        if table.kind == "dense":
            add(is_member.any(), table.pick(slots[:POOLED_CHAINS]).whiten, table.own(points))
            continue
        if table.is_chart:
            z = places_of(table, slots, draws).z
            add(is_member.any(), lambda z=z: z)
            # Chains that turn share z, and a tail that only one of them was in counts too.
            pooled = largest_variance(z.reshape(-1, 1, z.shape[-1]), draws.count * z.shape[1])
            least = xp.where(is_member.any() & table.turns, pooled[0] ** 0.5, 0)
            continue
        offsets = Offsets(table, slots, draws, table.metrics.flow.generators.mask(is_member))
        if isinstance(root := table.metrics.root, SparseRoot):
            # Whitening would take the bend of a stiff direction for width, so each entry is alone.
            least = median(largest_variance(offsets.positions() / root.widths, draws.count)) ** 0.5
        else:
            add(is_member.any(), offsets.whitened)
    if not parts:
        return least
    whitened = xp.concatenate(parts, -1)
    sigma = xp.maximum(typical_sigma(whitened, draws.count), least)
    if not recipe.reflects:
        return sigma
    # Bounces make the way across longer, which shows in how alike neighbouring draws are.
    detour = whitened.var(0).sum() / jump_variance(whitened, draws.count).sum()
    return sigma * xp.fmax(detour, 1) ** 0.5


def sigma_by_root(tuner: Tuner, draws: Draws) -> float:
    """Under the scales, along the direction that the joint root takes for the widest."""
    table, slots = next(x for x in tuner.fitted if x[0].kind == "joint")
    scales = table.metrics.flow.generators.scales(table.own(take(tuner.tuning.scales, slice(1))))
    direction = widest_direction(take(table.metrics.root, 0), 1 / scales)[0]
    return np.nan_to_num(np.median((Offsets(table, slots, draws).positions() @ direction).std(0)))


def spreads(recipe: Recipe, draws: Draws) -> Numbers:
    """For each block, how nearly it covers a manifold on which that harms the joint metric."""
    found = []
    for i, points in enumerate(draws.pooled.coordinates):
        motion = recipe.generators.motions.get(i)
        is_at_risk = motion is not None and motion.loses_rank
        found.append(
            spread_per_column(motion.manifold, points).mean() if motion and is_at_risk else 0
        )
    return namespace(draws).asarray(found)
