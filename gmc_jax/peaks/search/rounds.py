"""Rounds of climbs from dispersed starts, until the search is sure or has used its budget."""

from collections.abc import Callable

import numpy as np

from gmc_jax.common.anywhere import choose, copies, finite_rows
from gmc_jax.common.trees import concatenate, take
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.metrics.roots import diagonal_root
from gmc_jax.peaks.climbs import Ends, climb_all, probed, pull_towards, rough_scales
from gmc_jax.peaks.limits import (
    ENOUGH_VISITS,
    FEW_VISITS,
    FEWEST_CLIMBS,
    FEWEST_WITH_RIVALS,
    LONE,
    MAJOR,
    MOST_CLIMBS,
    POOL,
    REACHES,
)
from gmc_jax.peaks.search.atlas import Atlas
from gmc_jax.peaks.search.places import Place, Surveyor, latest, within
from gmc_jax.recipe import AS_NEEDED, BRIEF

# The first two rounds share a pool, and have half as many climbs as the others.
_ROUND = 32
# The second gets one more if the budget still holds so many.
_WORTH_A_POOL = 1.5
# A climb takes so many turns, and if need be so many more: in a brief search, and in any other.
_BRIEF_TURNS, _TURNS = (20, 20), (30, 90)
# One that is still unexplained then takes so many, until so many such have found no new peak.
_PURSUIT_TURNS, _MOST_VAIN_PURSUITS = 200, 1
# Unless it meets other peaks, a brief search has a fifth of the cheapest default run's gradients.
_BUDGET = 1000
_LEADS_AT_ONCE, _NUDGE = 256, 0.01


class Search:
    def __init__(self, surveyor: Surveyor, dispersed: Callable[[int], Coordinates]) -> None:
        """`dispersed` gives each pool by its number."""
        self.atlas, self._surveyor, self._dispersed = Atlas(surveyor), surveyor, dispersed
        self._wanted = surveyor.recipe.mode_starts or 0
        self._limit = surveyor.evaluator.gradients + (_BUDGET if self._wanted == BRIEF else np.inf)
        self.climbs = self._explored = self._rounds = self._vain_pursuits = 0
        self._settled: list[Place | None] = []  # where each climb that converged did so
        self._pool = self._new_pool(0) if self._wanted else None
        self._scales = np.ones(surveyor.generators.size, surveyor.dtype)
        if self._pool is not None:
            self._scales = rough_scales(surveyor.generators, self._pool)
        self._root = diagonal_root(self._scales)

    @property
    def is_rugged(self) -> bool:
        """Whether some climb has found a peak other than the heaviest."""
        heavy = self.atlas.heavy
        is_elsewhere = any(latest(x) not in heavy[:1] for x in self._settled)
        return is_elsewhere and any(x.is_mode for x in heavy)

    @property
    def seldom_reached(self) -> list[Place]:
        few = FEW_VISITS if self._wanted < 0 else LONE
        return self._reached_less_than(few) if self._explored else []

    def follow(self, leads: Coordinates, *, are_given: bool) -> tuple[list[Place | None], Point]:
        """The place that each leads to, and where its climb ended. Equal ones share a climb."""
        rows = np.hstack([x.reshape(len(x), -1) for x in leads])
        _, firsts, owners = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        parts = np.array_split(firsts, -(-len(firsts) // _LEADS_AT_ONCE))
        each = [self._climb(self._nudged(take(leads, x)), are_leads=True) for x in parts]
        places = [latest(place) for own, _ in each for place in own]
        for place in filter(None, places):
            place.is_given |= are_given
        ends = concatenate([x.point for _, x in each])
        return [places[k] for k in owners.ravel()], take(ends, owners.ravel())

    def explore(self, has_time: Callable[[], bool]) -> None:
        while self._pool is not None and self._goes_on() and (has_time() or not self._rounds):
            count = _ROUND // (1 + (self._rounds < 2))
            count = min(count, self._wanted - self._explored) if self._wanted > 0 else count
            pool = self._new_pool(self._rounds) if self._rounds > 1 else self._pool
            if self._rounds == 1 and self._spare > _WORTH_A_POOL * POOL:
                # Climbs are cheap here, and a mode with a small basin may have had no point.
                pool = concatenate([pool, self._new_pool(1)])
            picks = self._picks(pool, count)
            self._climb(take(pool, picks), are_leads=False)
            self._pool = take(pool, np.setdiff1d(np.arange(len(pool.value)), picks))
            self._explored, self._rounds = self._explored + count, self._rounds + 1
        self.atlas.add_pedestals()

    @property
    def _spare(self) -> float:
        """Warm-up would have fitted the first peak without a search."""
        return self._limit + self.atlas.first_fit_gradients - self._surveyor.evaluator.gradients

    def _reached_less_than(self, visits: int) -> list[Place]:
        major = within([x for x in self.atlas.heavy if x.is_peak], MAJOR) * self.is_rugged
        return [x for x in major if not (x.is_given or x.is_shoulder) and x.visits < visits]

    def _goes_on(self) -> bool:
        if self._wanted > 0:
            return self._explored < self._wanted
        is_free = not self._surveyor.recipe.starts_choose
        if self._rounds and self._spare <= 0 and not (is_free and self.is_rugged):
            return False
        if self._reached_less_than(ENOUGH_VISITS):
            return self._explored < MOST_CLIMBS
        has_rivals = is_free and sum(x.is_mode for x in self.atlas.heavy) > 1
        is_wary = has_rivals or self._wanted == AS_NEEDED
        return self._explored < (FEWEST_WITH_RIVALS if is_wary else FEWEST_CLIMBS)

    def _climb(self, starts: Point, *, are_leads: bool) -> tuple[list[Place | None], Ends]:
        atlas, given = self.atlas, (self._surveyor.generators, self._surveyor.probe)
        turns, count = _BRIEF_TURNS if self._wanted == BRIEF else _TURNS, len(starts.value)
        ends = climb_all(*given, starts, self._root, turns[0])
        if len(slow := np.flatnonzero(~ends.is_converged & finite_rows(ends.point))):
            # The target is stiff, and the shape of one peak is a guide to the others.
            if not atlas.places:
                highest = slow[[ends.point.value[slow].argmax()]]
                atlas.note(take(ends, highest), take(starts, highest), 0, are_leads=False)
            root = best.root if (best := atlas.heavy[0]).fit and best.is_peak else self._root
            rest, rows = climb_all(*given, take(ends.point, slow), root, turns[1]), np.arange(count)
            rows[slow] = count + np.arange(len(slow))
            ends = take(concatenate([ends, rest]), rows)
            self._root = root if 2 * rest.is_converged.sum() > count else self._root
        places = self._note(ends, starts, self._spare, are_leads=are_leads)
        self.climbs += count
        is_open = ~ends.is_converged & finite_rows(ends.point) & [x is None for x in places]
        # On a stiff target most climbs are slow, and a valley between their ends says nothing.
        is_stiff = 2 * ends.is_converged.sum() <= count - is_open.sum()
        if is_open.any() and not is_stiff and self._vain_pursuits < _MOST_VAIN_PURSUITS:
            self._pursue(take(ends.point, is_open), take(starts, is_open))
        return places, ends

    def _pursue(self, ends: Point, starts: Point) -> None:
        """Valleys part these from every known place, so the highest climbs on until it is clear."""
        given, highest = (self._surveyor.generators, self._surveyor.probe), [ends.value.argmax()]
        known = list(self.atlas.places)
        end = climb_all(*given, take(ends, highest), self._root, _PURSUIT_TURNS)
        (place,) = self._note(end, take(starts, highest), np.inf, are_leads=not end.is_converged[0])
        self._vain_pursuits += not (place and place.is_peak and place not in known)

    def _note(
        self, ends: Ends, starts: Point, spare: float, *, are_leads: bool
    ) -> list[Place | None]:
        places = self.atlas.note(ends, starts, spare, are_leads=are_leads)
        self._settled += [x for x, flag in zip(places, ends.is_converged, strict=True) if flag]
        return places

    def _or_else(self, wanted: Coordinates, others: Coordinates) -> Point:
        """Those where the density is finite, and the others in place of the rest."""
        probe = self._surveyor.probe
        is_lost = ~finite_rows(points := probe(wanted))
        return choose(is_lost, probed(probe, others, is_lost), points) if is_lost.any() else points

    def _nudged(self, leads: Coordinates) -> Point:
        """A start of the user's may be exactly where the force vanishes, as at an antipode."""
        nudge = _NUDGE * self._scales * np.random.default_rng(0).normal(size=self._scales.shape)
        return self._or_else(self._surveyor.moved(leads, copies(nudge, len(leads[0]))), leads)

    def _new_pool(self, number: int) -> Point:
        surveyor = self._surveyor
        usual = surveyor.with_members(surveyor.generators.pick(self._dispersed(number)))
        if not surveyor.recipe.layout.flat:
            return surveyor.probe(usual)
        reaches = np.resize(REACHES[self._rounds > 1], (POOL, 1)).astype(surveyor.dtype)
        return self._or_else((*usual[:-1], usual[-1] * reaches), usual)

    def _picks(self, pool: Point, count: int) -> np.ndarray:
        """Half at random; the others are the highest, or those that no known peak explains."""
        is_sound = finite_rows(pool)
        picks, rest = np.split(np.argsort(~is_sound, stable=True), [(count + 1) // 2])
        merits = [pool.value] if self._rounds != 1 else []
        merits += [self._strangeness(pool)] if self._rounds else []
        for merit, own in zip(merits, np.array_split(range(count // 2), len(merits)), strict=True):
            order = rest[np.argsort(-np.where(is_sound, merit, -np.inf)[rest], stable=True)]
            picks, rest = np.r_[picks, order[: len(own)]], order[len(own) :]
        return picks

    def _strangeness(self, pool: Point) -> np.ndarray:
        """How little the force points at any peak."""
        generators, places = self._surveyor.generators, self.atlas.heavy[:_ROUND]
        pulls = (pull_towards(generators, x.top, x.root, pool) for x in places)
        return -np.fmax.reduce([-np.ones(len(pool.value)), *pulls])
