"""Rounds of climbs, each of whose ends goes to the slot of its peak, or fills a new one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import (
    Numbers,
    choose,
    copies,
    each,
    finite_rows,
    fold,
    like,
    median,
    namespace,
    repeat_while,
    when,
)
from gmc_jax.common.trees import concatenate, take
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.metrics.roots import FullRoot, diagonal_matrix
from gmc_jax.peaks import limits
from gmc_jax.peaks.climbs import (
    SAME_PEAK,
    SHARES,
    Ends,
    climb_all,
    dips,
    pull_towards,
    rough_scales,
)
from gmc_jax.peaks.pedestal import TRIED_DRAWS
from gmc_jax.peaks.slots.survey import Slot, Surveyor
from gmc_jax.recipe import AS_NEEDED, BRIEF

# A round climbs from so many dispersed points, and from at most so many leads.
ROUND, _LEADS = 16, 8
# A climb takes at most so many turns: in a brief search, and in any other.
_BRIEF_TURNS, _TURNS = 40, 100
# So many copies of a mode get a slot each, which is enough for the checks to see them.
_COPIES = 4
# A lead is moved by this in each turn, and in each other entry.
_NUDGES = (1e-3, 1e-6)
# An end's label, unless that is a slot.
_OPEN, _LEFT_OUT = -1, -2


class Search(NamedTuple):
    slots: Slot  # those in use come first
    led_to: Numbers  # each lead's label
    rounds: Numbers
    gradients: Numbers
    vain_fits: Numbers  # that found no new mode
    lost: Numbers  # the greatest log mass that got no slot
    is_rugged: Numbers  # some climb has converged away from the slots
    is_stiff: Numbers  # most of the first climbs did not converge

    @property
    def log_masses(self) -> Numbers:
        return namespace(self).where(self.slots.is_used, self.slots.log_mass, -np.inf)

    def number_of_modes(self, depth: float) -> Numbers:
        """Within that depth of the heaviest, without copies and pedestals."""
        slots, masses = self.slots, self.log_masses
        counts = slots.is_peak & ~slots.is_pedestal & (masses >= masses.max() - depth)
        earlier = np.tri(len(counts), k=-1, dtype=bool) & counts[None]
        return (counts & ~(slots.kinship & earlier).any(1)).sum()

    @property
    def fewest_visits(self) -> Numbers:
        """To a mode of weight, unless there may be only the one peak."""
        xp, slots, masses = namespace(self), self.slots, self.log_masses
        is_major = (
            slots.is_peak
            & slots.is_sharp
            & ~slots.is_given
            & (masses > masses.max() - limits.MAJOR)
        )
        is_major &= ~slots.is_pedestal & (self.is_rugged | (self.number_of_modes(np.inf) > 1))
        return xp.where(is_major, (slots.kinship * slots.visits[None]).sum(1), np.inf).min()


def search(
    surveyor: Surveyor,
    dispersed: Callable[[Numbers], Coordinates],
    leads: Coordinates,
    example: Point,
    num_slots: int,
) -> Search:
    """`dispersed` gives each round's pool. It goes on until it is sure, or has made its climbs."""
    xp, recipe, count = namespace(leads), surveyor.recipe, len(leads[0])
    wanted, at_once = recipe.mode_starts or 0, min(-(-count // 2), _LEADS)

    leads = _nudged(recipe.generators, leads)

    def goes_on(now: Search) -> Numbers:
        climbs, is_free = now.rounds * ROUND, not recipe.starts_choose
        is_wary = (wanted == AS_NEEDED) | (is_free & (now.number_of_modes(limits.DEPTH) > 1))
        if recipe.counts_copies:
            is_wary |= (now.log_masses > now.log_masses.max() - limits.DEPTH).sum() > 1
        fewest = xp.where(is_wary, limits.FEWEST_WITH_RIVALS, limits.FEWEST_CLIMBS)
        is_unsure = is_free & (now.fewest_visits < limits.ENOUGH_VISITS)
        fewest = wanted if wanted > 0 else xp.where(is_unsure, limits.MOST_CLIMBS, fewest)
        return (climbs < fewest) | (now.rounds * at_once < count)

    def next_round(now: Search) -> Search:
        own, pool = now.rounds * at_once + np.arange(at_once), dispersed(now.rounds)
        if recipe.layout.flat:
            reaches = np.array([np.resize(x, (limits.POOL, 1)) for x in limits.REACHES])
            pool = (
                *pool[:-1],
                pool[-1] * xp.asarray(reaches, pool[-1].dtype)[1 * (now.rounds > 1)],
            )
        firsts = choose(own < count, take(leads, own % count), take(pool, slice(at_once)))
        points = surveyor.barred(concatenate([firsts, take(pool, slice(at_once, None))]))
        starts = take(points, _picks(surveyor, now.slots, points, at_once))
        turns = _BRIEF_TURNS if wanted == BRIEF else _TURNS
        root = _guide(now, rough_scales(recipe.generators, points))
        ends = climb_all(recipe.generators, surveyor.barred, starts, root, turns)
        is_given = xp.pad(recipe.starts_choose & (own < count), (0, ROUND))
        new, labels = _Round(surveyor, starts, ends, is_given).noted(now)
        numbers, places = np.divmod(np.arange(count), at_once)
        return new._replace(
            led_to=xp.where(numbers == now.rounds, labels[places], now.led_to),
            rounds=now.rounds + 1,
            gradients=new.gradients + limits.POOL + ends.turns.sum(),
            is_stiff=now.is_stiff | ((now.rounds == 0) & (ends.is_converged.mean() < 0.5)),
        )

    none, lowest = xp.zeros((), np.int32), xp.full((), -np.inf, example.value.dtype)
    slots, led_to = copies(surveyor.blank(example), num_slots), xp.full(count, _OPEN, np.int32)
    first = Search(slots, led_to, none, none, none, lowest, none > 0, none > 0)
    return repeat_while(goes_on, next_round, first, xp)


def _nudged(generators: Generators, leads: Coordinates) -> Coordinates:
    """A start of the user's may be exactly where the force vanishes, as at an antipode."""
    noise = np.random.default_rng(0).normal(size=generators.size)
    nudge = (noise * np.where(generators.is_turn, *_NUDGES)).astype(leads[0].dtype)
    return generators.move(generators.anchors(leads), leads, copies(nudge, len(leads[0])))[0]


def _root(slot: Slot) -> FullRoot:
    root, scale = slot.chart.root, slot.chart.scale
    return FullRoot(root.factor * scale[None], root.inverse / scale[:, None])


def _guide(now: Search, scales: Numbers) -> FullRoot:
    """On a stiff target, the shape of one peak is a guide to the others."""
    best, rough = take(now.slots, now.log_masses.argmax()), diagonal_matrix(scales)
    return choose(
        now.is_stiff & best.is_peak, _root(best), FullRoot(rough, diagonal_matrix(1 / scales))
    )


def _picks(surveyor: Surveyor, slots: Slot, pool: Point, leads: int) -> Numbers:
    """The leads, some at random, the highest, and those that no known peak explains."""
    xp, generators, size = namespace(pool), surveyor.recipe.generators, len(pool.value)
    none = xp.full_like(pool.value, -1)

    def pull(slot: Slot) -> Numbers:
        return when(
            slot.is_used, lambda: pull_towards(generators, slot.top, _root(slot), pool), none
        )

    strangeness = -xp.nan_to_num(each(pull, slots), nan=-1).max(0)
    merits = xp.stack([-xp.arange(size, dtype=none.dtype), pool.value, strangeness])
    is_open = finite_rows(pool) & (np.arange(size) >= leads)
    at_random, highest, strangest = xp.argsort(-xp.where(is_open[None], merits, -np.inf), axis=1)
    half, quarter = ROUND // 2, ROUND // 4
    others = xp.where(slots.is_used[0], strangest[:quarter], highest[quarter:half])
    return xp.concatenate([np.arange(leads), at_random[:half], highest[:quarter], others])


class _Round(NamedTuple):
    surveyor: Surveyor
    starts: Point
    ends: Ends
    is_given: Numbers

    def noted(self, before: Search) -> tuple[Search, Numbers]:
        """Each slot in turn takes the ends that are its own, and then the best end that is left."""
        xp, ends, known = namespace(self.ends), self.ends, before.slots.is_used.sum()
        marks = self.surveyor.marks(ends.point.coordinates)

        def copied(now: Search, labels: Numbers) -> Numbers:
            """(slot, end): one more copy of a mode that has enough of them."""
            slots, is_open = now.slots, (labels == _OPEN) & ends.is_converged
            enough = len(slots.is_used) if self.surveyor.recipe.counts_copies else _COPIES
            is_enough = slots.kinship.sum(1) >= enough
            is_open &= ~self.is_given | slots.is_used.all()
            return slots.are_copies(ends.point.value, marks) & is_enough[:, None] & is_open[None]

        def visit(so_far: Any) -> Any:
            k, now, labels, is_due = so_far
            now, labels = self._visit(now, labels, k, k >= known, is_due)
            return k + 1, now, labels, self._are_due(now, labels) & ~copied(now, labels).any(0)

        labels = xp.where(finite_rows(ends.point), _OPEN, _LEFT_OUT).astype(np.int32)
        first = (xp.zeros((), np.int32), before, labels, labels == _OPEN)
        _, now, labels, _ = repeat_while(lambda x: (x[0] < known) | x[3].any(), visit, first, xp)
        is_copy = copied(now, labels)
        visits = now.slots.visits + (is_copy / xp.maximum(is_copy.sum(0), 1)[None]).sum(1)
        return now._replace(
            slots=now.slots._replace(visits=visits.astype(marks.dtype)),
            lost=xp.maximum(now.lost, xp.where(is_copy.any(1), now.log_masses, -np.inf).max()),
            is_rugged=now.is_rugged
            | ((labels == _OPEN) & ends.is_converged & ~is_copy.any(0)).any(),
        ), labels

    def _are_due(self, now: Search, labels: Numbers) -> Numbers:
        """The ends that may matter, by the mass that their own rough scales give them."""
        xp, ends, slots = namespace(now), self.ends, now.slots
        best, size = take(slots, now.log_masses.argmax()), ends.scales.shape[1]
        own = -xp.log((_root(best).inverse ** 2).sum(0)) / 2
        wider = xp.nan_to_num((xp.log(ends.scales) - own[None]).sum(1)).clip(0)
        may_matter = ends.point.value + wider + size + limits.DEPTH > best.top.value
        is_highest = (
            ends.point.value > xp.where(slots.is_used, slots.height, -np.inf).max() + SAME_PEAK
        )
        # On a stiff target, a climb's height says little of its peak's.
        may_matter |= ~ends.is_converged & (not self.surveyor.recipe.starts_choose)
        is_sure = ends.is_converged & slots.is_peak.any()
        is_worth = now.vain_fits < xp.where(is_sure, *limits.MOST_VAIN_FITS[::-1])
        is_worth |= is_highest & (ends.is_converged | (slots.is_peak == slots.is_used).all())
        is_asked = self.is_given & slots.is_peak.any() & ~slots.is_given.all()
        return (labels == _OPEN) & (is_asked | (is_worth & (may_matter | ~best.is_peak)))

    def _visit(
        self, now: Search, labels: Numbers, k: Numbers, is_new: Numbers, is_due: Numbers
    ) -> tuple[Search, Numbers]:
        xp, ends, slots, surveyor = namespace(now), self.ends, now.slots, self.surveyor
        count, rows = len(labels), np.arange(len(slots.is_used))
        is_due = xp.where((is_due & ends.is_converged).any(), is_due & ends.is_converged, is_due)
        head = xp.where(is_due, ends.point.value, -np.inf).argmax()
        known = copies(take(slots, xp.minimum(k, rows[-1])), 2), 0 * k
        pair, gradients = when(
            is_new, lambda: surveyor.slots(*take((ends, self.starts), head)), known
        )
        own = take(pair, 0)
        points = concatenate([ends.point, slots.top, take(pair.starts, (1, slice(TRIED_DRAWS)))])
        falls = dips(surveyor.recipe.generators, surveyor.barred, own.top, points)
        to_ends, to_tops, to_pedestal = xp.split(falls, [count, count + len(rows)])

        # From a plain far below, the way to any peak may have no valley.
        drops, tops = own.top.value - ends.point.value, slots.is_used & ~slots.is_pedestal
        is_highest = ~(tops & (slots.top.value > own.top.value)).any()
        is_near = (drops > -limits.LEVEL) & (
            ~ends.is_converged | (drops < limits.LEVEL) | is_highest
        )
        is_own = (to_ends < SAME_PEAK) & (is_near | ~(ends.is_converged | own.is_peak))
        is_own = (is_own & (labels == _OPEN) & ~own.is_pedestal) | (
            is_new & (np.arange(count) == head)
        )
        is_visit = is_own & (drops < limits.LEVEL + ends.scales.shape[1] * ~ends.is_converged)
        is_visit |= is_new & (np.arange(count) == head)
        # A chain would cross a shallow valley by itself.
        is_beside = tops & (to_tops < limits.CROSSED)
        is_given = (is_own & self.is_given).any() | (is_beside & slots.is_given).any()

        is_twin = xp.where(is_new, tops & (to_tops < SAME_PEAK), rows == k)
        twin, has_twin = take(slots, is_twin.argmax()), is_twin.any()
        is_better = is_new & (~has_twin | (own.height > twin.height + SAME_PEAK))
        own = choose(is_better, own, twin)._replace(
            visits=has_twin * twin.visits + is_visit.sum(),
            is_given=is_given | (has_twin & twin.is_given),
        )
        is_vain = has_twin | ~own.is_peak | slots.are_copies(own.height[None], own.marks[:1]).any()
        is_vain |= ~ends.is_converged[head] & (own.log_mass < now.log_masses.max() - limits.DEPTH)
        pedestal = take(pair, 1)._replace(is_given=own.is_given)
        has_pedestal = is_better & pedestal.is_used & (median(to_pedestal) < SAME_PEAK)
        now = now._replace(
            slots=slots._replace(is_given=slots.is_given | (is_beside & own.is_given))
        )
        pair = concatenate(like([copies(own, 1), copies(pedestal, 1)], [take(pair, slice(1))] * 2))
        wanted = xp.stack(
            [xp.where(has_twin, is_twin.argmax(), _OPEN), xp.where(has_pedestal, _OPEN, _LEFT_OUT)]
        )

        def place(so_far: Any, i: Numbers) -> Any:
            after, label = _placed(so_far[0], take(pair, i), wanted[i])
            return like((after, xp.where(i == 0, label, so_far[1])), so_far)

        now, label = fold(place, (now, k), np.arange(2))
        return now._replace(
            gradients=now.gradients + gradients + len(SHARES) * len(falls),
            vain_fits=now.vain_fits + (is_new & (is_vain | (label < 0))),
        ), xp.where(is_own, label, labels)


def _placed(now: Search, new: Slot, wanted: Numbers) -> tuple[Search, Numbers]:
    """In the slot that is wanted; or if that is open, in place of the lightest."""
    xp, slots = namespace(now), now.slots

    def rank(slot: Slot) -> Numbers:
        most = xp.where(slot.is_given, np.inf, slot.log_mass + 2 * slot.shortfall)
        return xp.where(slot.is_used, most, -np.inf)

    lightest = rank(slots).argmin()
    gains = rank(new) > rank(slots)[lightest]
    label = xp.where(wanted == _OPEN, xp.where(gains, lightest, _LEFT_OUT), wanted)
    lost = xp.where(gains, now.log_masses[lightest], new.log_mass)
    is_here = np.arange(len(slots.is_used)) == label
    return now._replace(
        slots=choose(is_here, copies(new, len(is_here)), slots),
        lost=xp.where(wanted == _OPEN, xp.maximum(now.lost, lost), now.lost),
    ), label
