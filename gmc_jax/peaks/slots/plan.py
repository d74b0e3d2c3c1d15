"""What the slots mean for the run: where chains begin, and whether they jump."""

from typing import NamedTuple

import numpy as np

from gmc_jax.common.anywhere import Numbers, choose, namespace
from gmc_jax.common.trees import take
from gmc_jax.fit.draws import typical_range
from gmc_jax.kernels.jumps import Modes
from gmc_jax.kernels.target import Point
from gmc_jax.peaks import limits
from gmc_jax.peaks.findings import Findings
from gmc_jax.peaks.mixture import Charted, jumps_between
from gmc_jax.peaks.slots.rounds import ROUND, Search
from gmc_jax.recipe import MOST_CLIMBERS, Recipe


class Plan(NamedTuple):
    modes: Modes  # with one label for all, unless the chains are to jump
    rows: Numbers  # each chain's, in their mixture
    starts: Point  # of each chain
    needs_start: Numbers  # of each chain, even if the charts are not the metric
    are_fit: Numbers  # the charts can be the metric
    misfit: Numbers  # their worst
    is_home: Numbers  # every chain is in the bulk of the one mode already
    findings: Findings


def make_plan(recipe: Recipe, search: Search, chains: Point, groups: np.ndarray) -> Plan:
    """The first chains were the first leads. Chains of a group begin together."""
    xp, slots, masses = namespace(search), search.slots, search.log_masses
    most, own = masses + 2 * slots.shortfall, np.arange(len(masses))
    allowed = slots.is_given if recipe.starts_choose else slots.is_used
    best = xp.where(allowed, masses, -np.inf).max()
    is_clear = (allowed & slots.is_peak & (masses > best - limits.LEVEL)).any()
    # The mass of what is no peak says little, so nothing can be ruled out beside it.
    is_sampled = allowed & (~is_clear | (most >= best - limits.DEPTH))

    order = xp.argsort(-xp.where(is_sampled, masses, -np.inf), stable=True)
    kinship = slots.kinship[order][:, order] & is_sampled[order][None]
    # Chains must visit each copy as often as its chart is drawn from.
    firsts = xp.where(recipe.counts_copies & slots.is_sharp[order], own, kinship.argmax(1))
    is_head = is_sampled[order] & (firsts == own)
    number = is_clear * (is_head & slots.is_peak[order]).sum()
    jumps = number > xp.maximum((is_sampled & ~slots.is_peak).sum(), 1)
    count = xp.maximum(is_sampled.sum(), 1)
    if recipe.searches_fully and not recipe.counts_copies:
        count = xp.where(is_head.sum() > 1, count, 1)
    rows = take(slots, order[own % count])
    labels = (jumps * (is_head.cumsum() - 1)[firsts[firsts]][own % count]).astype(np.int32)
    climbs = search.rounds * ROUND + len(search.led_to)
    charted = Charted(rows.chart, rows.log_volume, rows.log_mass, rows.misfit, rows.top.coordinates)
    modes = jumps_between(tuple(recipe.generators.motions), charted, labels, count, climbs)

    led_to = search.led_to[np.minimum(np.arange(len(groups)), len(search.led_to) - 1)]
    ranks = xp.where(led_to >= 0, xp.argsort(order)[xp.maximum(led_to, 0)], count)
    levels = rows.starts.value.mean(1).min() - 2 * typical_range(recipe.layout.dimension)
    is_home = ~jumps & (~is_clear | ((ranks < count) & (chains.value > levels)).all())
    turns, spread = xp.divmod(groups, count)
    stays = ~jumps & (ranks < count) & (recipe.starts_choose | is_home)
    picks = xp.where(stays, ranks, spread).astype(np.int32)
    # Each place of weight needs a chain, or the checks could not see it.
    is_lone = (count > 1) & (turns == 0)
    is_sure = (rows.is_peak & rows.is_sharp)[picks]
    is_due = is_sure | is_lone | (is_clear & (ranks >= count))
    needs_start = jumps | ((not recipe.starts_choose) & is_due)
    are_fit = is_clear & xp.where(
        jumps,
        (rows.shortfall < limits.CLOSE).all() & rows.is_narrow.any(),
        (rows.is_peak & rows.is_sharp & rows.is_narrow).all(),
    )
    starts = take(rows.starts, (picks, xp.where(stays, groups, turns) % MOST_CLIMBERS))
    starts = choose(jumps | is_sure, starts, take(rows.origin, picks))
    findings = _findings(recipe, search, is_sampled, is_clear)._replace(climbs=climbs)
    findings = findings._replace(
        modes=number + findings.others, is_crowded=jumps & findings.is_crowded
    )
    if recipe.counts_copies:
        copies = (kinship[0] & slots.is_sharp[order]).sum().clip(1)
        # A climb that has not converged cannot be told for one more copy.
        is_short = (search.lost > best - limits.MAJOR) | (search.is_stiff & (copies > 2))
        findings = findings._replace(
            modes=search.number_of_modes(limits.DEPTH),
            log_copies=xp.log(copies),
            is_unbridged=is_short | (findings.few_visits > 0),
        )
    plan = (needs_start & is_sampled.any(), are_fit, rows.misfit.max(), is_home, findings)
    return Plan(modes, picks, starts, *plan)


def _findings(recipe: Recipe, search: Search, is_sampled: Numbers, is_clear: Numbers) -> Findings:
    xp, slots, masses = namespace(search), search.slots, search.log_masses
    is_own = (slots.kinship & is_sampled[None]).any(1)
    is_other = is_clear & slots.is_peak & ~is_own & (masses > masses.max() - limits.DEPTH)
    logs = masses + slots.shortfall / 2
    weights = xp.exp(logs - logs.max()) / slots.kinship.sum(1)
    own, other = (weights * is_own).sum(), (weights * is_other).sum()
    few = limits.FEW_VISITS if (recipe.mode_starts or 0) < 0 else limits.LONE
    visits = xp.maximum(search.fewest_visits, 1)
    return Findings(
        others=(is_other / slots.kinship.sum(1)).sum(),
        their_share=xp.where(is_other.any(), other / (own + other), 0),
        few_visits=xp.where(visits < few, visits, 0),
        is_crowded=(search.lost > masses.max() - limits.MAJOR)
        & (search.number_of_modes(limits.MAJOR + 2) > 1),
    )
