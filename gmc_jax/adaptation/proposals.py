"""The metrics that only the host can try, since each changes the shape of the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.adaptation import price
from gmc_jax.adaptation.climber import Climber
from gmc_jax.adaptation.peak_tables import (
    NormalCharts,
    chart_among,
    charts_about,
    has_mirrored_chains,
    joint_table,
)
from gmc_jax.adaptation.refit import refit_table
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.step_size import INITIAL_STEP_SIZE
from gmc_jax.adaptation.watch import Measured, Watch
from gmc_jax.adaptation.widths import block_sigmas
from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import stack, take
from gmc_jax.fit import dense as dense_fit
from gmc_jax.fit.funnel import blank_chart, fit_chart
from gmc_jax.fit.polish import DRAWS, first_step
from gmc_jax.fit.root import widest_direction
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.peaks.clusters import flows_by_fit
from gmc_jax.peaks.pose_trees import Trees
from gmc_jax.peaks.search.plan import Charts

# Poses get a trial of their other flow if a draw takes this many times the fewest gradients.
_COSTLY = 2


class Proposal(NamedTuple):
    tuner: Tuner
    first_step: float = INITIAL_STEP_SIZE
    is_asked_for: bool = False  # by the user's `metric`


# A climb may have moved the chains that were seen.
Offer = tuple[Measured, Proposal | None]


class Proposals:
    def __init__(self, watch: Watch, climber: Climber, prepare: Callable[[Tuner], object]) -> None:
        """`prepare` begins to compile the loop for tuners of that shape."""
        self._watch, self._climber, self._prepare = watch, climber, prepare
        self._recipe, self._tried = watch.recipe, set[Any]()
        self._waiting: NormalCharts | None = None  # until they cover all chains
        self._flows: list[Trees] = []  # of poses, that have had no trial yet

    def first(self, seen: Measured, has_time: bool) -> Offer:
        """That looks worth a trial. With no time for one, only what the user has asked for."""
        kinds = [("chart", self._funnel), ("joint", self._chart)]
        for name, propose in [*kinds, ("joint", self._joint), ("dense", self._dense)]:
            if has_time or name == self._recipe.metric:
                seen, proposal = propose(seen)
                if proposal:
                    return seen, proposal._replace(is_asked_for=name == self._recipe.metric)
        return seen, None

    def of_search(self, tuner: Tuner, charts: Charts) -> Proposal:
        """The charts that a search has fitted, with each chain at a draw of its own one."""
        rows, peaks = charts
        self._climber.peaks, self._climber.is_due, self._tried = peaks, False, {"normal"}
        # Tables come in two sizes, so that another key seldom compiles another program.
        count = self._recipe.num_slots(len(peaks.cluster)) if rows[1:] else 1
        table, slots, misfit = NormalCharts.of(
            tuple(peaks.generators.motions), (rows * count)[:count], peaks.cluster
        )
        draws = stack([take(x.draws, slice(DRAWS)) for x in rows])
        tuner = tuner._replace(point=take(draws, (slots, np.arange(len(slots)) % DRAWS)))
        return Proposal(tuner.with_table(table, slots), first_step(misfit))

    def needs_a_map(self, seen: Measured) -> bool:
        recipe, watch, step = self._recipe, self._watch, seen.tuner.step
        is_allowed = recipe.reparameterize and recipe.metric in ("auto", "joint")
        is_hard = seen.gradients > price.FEW_GRADIENTS or (step.instabilities + step.retries).any()
        is_new = not (watch.has_tried_a_map or seen.tuner.table("chart"))
        return bool(is_allowed and is_new and watch.hubs and is_hard)

    def mapped(self, tuner: Tuner) -> Tuner:
        """In a chart in which the funnel of the latest draws is non-centred."""
        recipe, hubs, evaluator = self._recipe, self._watch.hubs, self._watch.evaluator
        assert hubs is not None

        def with_chart(metric: Any) -> Tuner:
            # Without retries, a chain that turns would stick in the neck.
            if not (recipe.may_turn and recipe.retries):
                metric = FlatMetric(metric.flow, PlainRoot(metric.root.factor))
            table = Table("chart", hubs.members, copies(metric, 1))
            return tuner.with_table(table, np.zeros(len(tuner.point.value), np.int32))

        self._prepare(with_chart(blank_chart(hubs, evaluator)))
        return with_chart(fit_chart(hubs, evaluator))

    def _funnel(self, seen: Measured) -> Offer:
        if not self.needs_a_map(seen):
            return seen, None
        self._watch.has_tried_a_map, tuner = True, self.mapped(seen.tuner)
        return seen, Proposal(tuner, INITIAL_STEP_SIZE * (1 + tuner.turns))

    def _chart(self, seen: Measured) -> Offer:
        """About each peak, for a target that is nearly normal there."""
        recipe, watch, climber = self._recipe, self._watch, self._climber
        members = tuple(i for i in recipe.chart_members if i in watch.joinable)
        is_partial = recipe.metric == "joint" and members != recipe.joint_members
        if (
            not (recipe.may_have_normal_chart and members)
            or is_partial
            or seen.tuner.table("chart")
        ):
            return seen, None
        if "normal" not in self._tried:
            self._tried.add("normal")
            if not recipe.has_full_root or self._is_worth_a_climb(seen, members):
                seen = climber.climb(seen, members)
                peaks = climber.peaks
                assert peaks is not None
                trees = flows_by_fit(recipe.layout, peaks, watch.evaluator)[0]
                self._waiting = charts_about(watch, peaks, trees)
                is_small = self._waiting and recipe.has_full_root
                if is_small and has_mirrored_chains(peaks, seen.tuner.point):
                    self._waiting = charts_about(watch, climber.apart_by_sign(seen.tuner), {})
            elif len(members) == len(recipe.layout.blocks):
                self._waiting = chart_among(watch, seen)
        if not (self._waiting and self._waiting.cover(seen.tuner.point)):
            return seen, None
        (table, slots, misfit), self._waiting = self._waiting, None
        return seen, Proposal(seen.tuner.with_table(table, slots), first_step(misfit))

    def _joint(self, seen: Measured) -> Offer:
        """It has another trial if a block has to leave, and one for each flow of poses."""
        recipe, watch, tuner = self._recipe, self._watch, seen.tuner
        members = tuple(i for i in recipe.joint_members if i in watch.joinable)
        is_whole = watch.cost(seen) < np.inf
        is_charted = tuner.table("normal") and seen.gradients <= price.FEW_GRADIENTS and is_whole
        if not members or tuner.table("chart") or is_charted:
            return seen, None
        if members in self._tried:
            is_due = self._flows and seen.gradients > _COSTLY * price.FEW_GRADIENTS
            return seen, self._next_flow(tuner) if is_due else None
        pays, cost = self._is_worth_a_climb(seen, members), self._cost(seen)
        # A large target is climbed in any case, since its draws may hide a slow direction.
        if (tuner.table("joint") and is_whole) or (not pays and recipe.has_full_root):
            return seen, None
        seen = self._climber.climb(seen, members)
        peaks = self._climber.peaks
        assert peaks is not None
        if not pays:
            scales = peaks.generators.scales(take(seen.tuner.tuning.scales, slice(1)))
            if not price.joint_pays(
                recipe, cost, widest_direction(peaks.found[0].root, 1 / scales)[1]
            ):
                return seen, None
        self._tried.add(members)
        self._flows = flows_by_fit(recipe.layout, peaks, watch.evaluator)
        return seen, self._next_flow(seen.tuner)

    def _next_flow(self, tuner: Tuner) -> Proposal:
        assert self._climber.peaks is not None
        table, slots, _ = joint_table(self._recipe, self._climber.peaks, self._flows.pop(0))
        return Proposal(tuner.with_table(table, slots))

    def _cost(self, seen: Measured) -> float:
        return np.inf if seen.is_transient else self._watch.cost(seen)

    def _is_worth_a_climb(self, seen: Measured, members: tuple[int, ...]) -> bool:
        recipe, sigma = self._recipe, block_sigmas(seen.tuner, seen.draws)[list(members)].max()
        return recipe.metric == "joint" or bool(price.joint_pays(recipe, self._cost(seen), sigma))

    def _dense(self, seen: Measured) -> Offer:
        """For the blocks that are slow under their scales."""
        recipe, tuner = self._recipe, seen.tuner
        blocks = tuple(i for i in recipe.dense_members if not tuner.kinds[i])
        # Draws on their way give no second moment.
        if "dense" in self._tried or (seen.is_transient and not seen.is_learned) or not blocks:
            return seen, None
        if recipe.metric != "dense":
            sigmas = block_sigmas(tuner, seen.draws)
            blocks = tuple(
                i for i in blocks if price.is_worth_a_trial(sigmas[i], recipe.dense_surcharge(i))
            )
        if not blocks:
            return seen, None
        self._tried.add("dense")
        table = dense_fit.diagonal_table(tuner.tuning.scales, blocks)
        slots = dense_fit.clusters(tuner.point.coordinates, table, seen.draws)
        if not (slots.any() or recipe.num_temperatures):
            table = dense_fit.diagonal_table(tuner.tuning.scales, blocks, rows=1)
        tuner = tuner.with_table(table, slots)
        return seen, Proposal(refit_table(recipe, tuner, "dense", seen.draws))
