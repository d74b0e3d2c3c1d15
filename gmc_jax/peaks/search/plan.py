"""What a search means for the run: where chains begin, and whether they jump."""

import itertools
from typing import NamedTuple

import numpy as np

from gmc_jax.common.anywhere import copies, finite_rows
from gmc_jax.common.trees import concatenate, stack, take
from gmc_jax.fit.polish import DRAWS, Fitted
from gmc_jax.kernels.jumps import Modes
from gmc_jax.kernels.target import Point
from gmc_jax.peaks import clusters
from gmc_jax.peaks.climbs import merge
from gmc_jax.peaks.findings import Findings
from gmc_jax.peaks.limits import CLOSE, CROSSED, LEVEL, MOST_SLOTS
from gmc_jax.peaks.search.atlas import Atlas
from gmc_jax.peaks.search.mixture import charted, modes_of
from gmc_jax.peaks.search.places import TRIED_COPIES, Place, latest, weighty, within
from gmc_jax.peaks.search.ridges import across_ridges, joined
from gmc_jax.peaks.search.rounds import Search


class Charts(NamedTuple):
    """For one mode that is near normal: a row for each copy that a chain is in."""

    rows: list[Fitted]
    peaks: clusters.Peaks


class Plan(NamedTuple):
    starts: Point | None = None  # of each chain, if they are not to stay where they are
    modes: Modes | None = None
    are_narrow: bool = False  # so that the modes' charts can be the metric
    charts: Charts | None = None
    is_where_it_was: bool = True  # every chain's own start leads to the one mode
    findings: Findings = Findings()

    @property
    def jumps(self) -> bool:
        return self.modes is not None and self.modes.number > 1


def make_plan(search: Search, led_to: list[Place | None], ends: Point, groups: np.ndarray) -> Plan:
    """`led_to` and `ends` are of the chains' own starts. Chains of a group begin together."""
    atlas, surveyor = search.atlas, search.atlas.surveyor
    starts_choose = surveyor.recipe.starts_choose
    sampled = _chosen(atlas) if starts_choose else weighty(atlas.places)
    is_clear = any(x.is_mode for x in within(sampled, LEVEL))
    if not (is_clear or starts_choose):
        # The mass of what is no peak says little, so nothing can be ruled out beside it.
        sampled = within(atlas.places, np.inf)
    plan, peaks = Plan(), [x for x in sampled if x.is_peak]
    rivals = len(joined([[x] for x in sampled if x.is_mode]))
    has_rivals = is_clear and rivals > max(1, sum(not x.is_mode for x in sampled))
    if has_rivals and (jumping := _with_jumps(search, sampled, len(groups))):
        plan = jumping
    elif len(sampled) > 1 and not starts_choose:
        # Each place of weight needs a chain, or the checks could not see it.
        starts = stack([(x.top if x.is_mode else x.origin).coordinates for x in sampled])
        plan = Plan(surveyor.evaluator(take(starts, groups % len(sampled))))
    elif len(sampled) == 1 and peaks and peaks[0].fit:
        is_home = all(latest(x) is (peaks[0].base or peaks[0]) for x in led_to)
        plan = _at_one_peak(search, peaks[0], is_home, ends, groups)
    if surveyor.recipe.searches_fully and sampled and not plan.modes:
        plan = plan._replace(modes=modes_of(surveyor, [[surveyor.fit(sampled[0])]], search.climbs))
    count = rivals if has_rivals else len(peaks)
    count = plan.modes.number if plan.modes and plan.jumps else count
    count = (count + sum(x.is_peak and x not in sampled for x in weighty(atlas.places))) * is_clear
    logs = {atlas.copies_of(x)[1] for x in peaks[:MOST_SLOTS] if count and len(peaks) == rivals}
    log_copies = logs.pop() if len(logs) == 1 else 0
    visits = min((max(x.visits, 1) for x in search.seldom_reached), default=0)
    found = (search.climbs, count, log_copies, *_others(atlas, sampled), visits)
    return plan._replace(findings=Findings(*found, plan.findings.is_crowded))


def _chosen(atlas: Atlas) -> list[Place]:
    """Those that the given starts lead to, and any that a chain would get to from there."""
    given = [x for x in atlas.places if x.is_given]
    others = [x for x in atlas.heavy if x.is_mode and not x.is_given]
    if given and others:
        tops = stack([x.top for x in others])
        valleys = np.min([atlas.surveyor.dips(x, tops) for x in given], 0)
        given += itertools.compress(others, valleys < CROSSED)
    return weighty(given)


def _others(atlas: Atlas, sampled: list[Place]) -> tuple[int, float]:
    """The modes that are not sampled, and their share of the mass."""
    others = [x for x in weighty(atlas.places) if x.is_mode and x not in sampled]
    others = [x for x in others if not any(map(x.is_level_ridge, sampled))]
    if not (others and sampled and all(x.is_mode for x in sampled)):
        return 0, 0
    own, rest = (
        np.logaddexp.reduce([x.log_mass + x.shortfall / 2 for x in each])
        for each in (sampled, others)
    )
    return len(others), np.exp(rest - np.logaddexp(own, rest))


def _with_jumps(search: Search, sampled: list[Place], num_chains: int) -> Plan | None:
    """They are exact with any charts, so what is no clear peak can have one too."""
    surveyor = search.atlas.surveyor
    orbits, is_whole = charted(search.atlas, [x for x in sampled if np.isfinite(x.log_mass)])
    places, blocks = list(itertools.chain(*orbits)), tuple(surveyor.generators.motions)
    has_ridges = any(x.is_ridge for x in places)
    modes = (across_ridges if has_ridges else modes_of)(surveyor, orbits, search.climbs)
    # From a poor chart a chain would jump away for good, unless it had first found the bulk.
    are_close = all(x.shortfall < CLOSE for x in places) and not has_ridges
    return modes and Plan(
        _draws(sorted(places, key=lambda x: -x.most_log_mass), num_chains),
        modes,
        are_narrow=are_close and any(x.fit and x.fit.is_narrow(blocks) for x in places),
        is_where_it_was=False,
        findings=Findings(is_crowded=not is_whole),
    )


def _at_one_peak(
    search: Search, place: Place, is_home: bool, ends: Point, groups: np.ndarray
) -> Plan:
    surveyor, recipe = search.atlas.surveyor, search.atlas.surveyor.recipe
    moving, slots = search.atlas.copies_of(place)[0], recipe.num_slots(len(groups))
    tops, cluster, starts = copies(place.top, 1), 0 * groups, None
    if moving.families and recipe.searches_fully:
        heads, starts = np.zeros(1, int), _draws([place], len(groups))
    elif moving.families and recipe.starts_choose:
        tops = ends
        cluster, heads = merge(surveyor.generators, surveyor.probe, ends, slots)
    elif moving.families:
        # Chains begin in different copies, or the checks could not tell the user of them.
        tops = surveyor.images(moving, tops)
        heads = merge(surveyor.generators, surveyor.probe, tops, slots)[1]
        cluster = groups % (heads >= 0).sum()
        starts = take(surveyor.images(moving, _draws([place], TRIED_COPIES)), heads[cluster])
    else:
        # From their own starts they could fall into a lesser peak.
        is_at_risk = not recipe.starts_choose and (search.is_rugged or place.base is not None)
        heads, starts = (
            np.zeros(1, int),
            _draws([place], len(groups)) if is_at_risk or not is_home else None,
        )
    plan, blocks = Plan(starts, is_where_it_was=is_home), tuple(surveyor.generators.motions)
    is_normal = place.fit and place.fit.is_normal and place.fit.is_narrow(blocks)
    if not (recipe.may_start_in_a_chart and is_normal and (cluster >= 0).all()):
        return plan
    rows = [surveyor.copy(place, take(tops, k)) for k in heads[heads >= 0]]
    fits = [x.fit for x in rows if x.fit and x.fit.is_normal]
    if len(fits) < len(rows) or not (is_home or starts):
        return plan
    return plan._replace(charts=Charts(fits, surveyor.peaks(rows, cluster)))


def _draws(places: list[Place], count: int) -> Point:
    """Points in the bulk of each, which the chains take in turn."""

    def in_the_bulk(place: Place) -> Point:
        assert place.fit is not None and place.peak is not None
        points = concatenate([take(place.fit.draws, slice(DRAWS)), copies(place.peak.point, 1)])
        values = np.where(finite_rows(points), points.value, -np.inf)
        return take(points, np.resize(np.flatnonzero(values > np.median(values) - LEVEL), DRAWS))

    turns, owners = np.divmod(np.arange(count), len(places))
    return take(stack([*map(in_the_bulk, places)]), (owners, turns % DRAWS))
