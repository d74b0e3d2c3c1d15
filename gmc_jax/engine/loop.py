"""The one sampling loop, as pure functions of a batch of chains."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.adaptation import step_size
from gmc_jax.adaptation.length import MAX_GRADIENTS, jitter
from gmc_jax.adaptation.state import Shared, Tuning
from gmc_jax.adaptation.timetable import SURVEY, Window
from gmc_jax.common.anywhere import choose, when
from gmc_jax.common.keys import numbered_key
from gmc_jax.common.trees import Tree, take
from gmc_jax.engine.gathering import gathered, gathering_runs
from gmc_jax.engine.packing import Packed, pack
from gmc_jax.kernels.fence import FencedTarget, leeway
from gmc_jax.kernels.flips import flip_transition
from gmc_jax.kernels.info import Info, Outcome
from gmc_jax.kernels.jumps import Landing, Modes, jump, keeps_label
from gmc_jax.kernels.retry import Retrying
from gmc_jax.kernels.target import Point, Target
from gmc_jax.kernels.tempering import Swaps, TemperedTarget, swap
from gmc_jax.kernels.transitions import Pace
from gmc_jax.metrics.base import Memory
from gmc_jax.metrics.tables import partition
from gmc_jax.recipe import Recipe

# Of the transitions that thinning drops, these are added up; the rest are the kept one's.
_ACCUMULATED = (
    "diverging",
    "failed",
    "outside_support",
    "nan_density",
    "n_steps",
    "retries",
    "reached_max_treedepth",
)
# Within its typical set a chain's log density varies by far less than this plus the dimension.
_SURE_GAIN = 20


class Chain(NamedTuple):
    """With tempering, `point` and `step` have a leading axis of rungs."""

    key: Array  # raw data; each transition mixes in its number, so chunking changes no draw
    point: Point
    step: step_size.StepSize
    swaps: Swaps | None
    memory: Memory | None


class Segment(NamedTuple):
    """The transitions from `first` up to `end`, of which every `thin`-th and the last are kept."""

    first: Any
    end: Any
    thin: Any
    adapts: Any = False
    flips: Any = True
    is_scouting: Any = False
    swaps: Any = True

    @staticmethod
    def of(window: Window, rows: int) -> "Segment":
        """Of warm-up, thinned to at most `rows` draws."""
        end, thin = window.start + window.size, -(-window.size // rows)
        return Segment(
            window.start, end, thin, True, window.flips, window.phase <= SURVEY, window.swaps
        )

    @property
    def num_draws(self) -> Any:
        return -((self.first - self.end) // self.thin)


class Kept(NamedTuple):
    """Each array is (chain, draw, ...)."""

    draws: Tree
    stats: dict[str, Array]
    points: Point | None  # for warm-up, with tangent gradients and no `logdensity`


@dataclass(frozen=True)
class Loop:
    recipe: Recipe
    target: Callable[[Any], Target]  # from the data
    record: Callable[[Tree, Any], Tree]  # of a position and the data

    def advance(
        self,
        capacity: int,
        rows: int,
        batch: tuple[Packed, Tuning],
        shared: Shared,
        data: Any,
        segment: Segment,
    ) -> tuple[Packed, tuple[Packed, Point | None, Memory | None]]:
        """Run a segment of at most `capacity` draws, from a `Chain` to a `Chain` and a `Kept`.

        The chains do not interact. If there are at most `rows` draws, points are kept too; and for
        the host, their places in a chart.
        """
        chains, tuning = batch
        first = chains.unpack()
        blank = pack(self._blank_stats(first, shared))
        each = self._of_all(len(first.key), shared.retrying)

        def transition(iteration: Array, run: tuple[Packed, Packed]) -> tuple[Packed, Packed]:
            chains, new = each(((run[0].unpack(), tuning), (shared, data, segment, iteration)))
            old = run[1].unpack()
            return pack(chains), pack(new | {k: new[k] + old[k] for k in _ACCUMULATED if k in new})

        @jax.jit
        def read(chains: Packed, stats: Packed, data: Any) -> tuple[Any, ...]:
            each, now = (
                jax.vmap(functools.partial(self._read, rows > 0), (0, None)),
                chains.unpack(),
            )
            kept, places = each(now, data), None if self.recipe.traced else now.memory
            return pack((kept.draws, stats.unpack())), kept.points, places

        # The chains are mapped inside the loops: outside, each store would become a scatter.
        def draw(progress: Any) -> Any:
            index, first, chains, buffers = progress
            end = first + jnp.minimum(segment.thin, segment.end - first)
            chains, stats = jax.lax.fori_loop(first, end, transition, (chains, blank))
            put = functools.partial(
                jax.lax.dynamic_update_index_in_dim,
                index=index,
                axis=1,
                allow_negative_indices=False,
            )
            return index + 1, end, chains, jax.tree.map(put, buffers, read(chains, stats, data))

        buffers = tuple(
            jax.tree.map(lambda x, n=size: jnp.zeros((len(x), n, *x.shape[1:]), x.dtype), shapes)
            for size, shapes in zip(
                (capacity, rows, rows), read.eval_shape(chains, blank, data), strict=True
            )
        )
        progress = (np.int32(0), segment.first, chains, buffers)
        return jax.lax.while_loop(lambda now: now[1] < segment.end, draw, progress)[2:]

    def _of_all(self, num_chains: int, retrying: Retrying | None) -> Callable[[Any], Any]:
        """A transition, from the chains' own arguments and those that they share."""

        def of_one(arguments: Any, may_retry: bool) -> Any:
            (chain, tuning), (shared, *rest) = arguments
            shared = shared if may_retry else shared._replace(retrying=None)
            return self._transition(chain, tuning, shared, *rest)

        def of_all(arguments: Any, may_retry: bool = True) -> Any:
            if not (may_retry and retrying and retrying.gathers):
                return jax.vmap(lambda own: of_one((own, arguments[1]), may_retry))(arguments[0])
            return gathered(of_one, arguments, jax.tree.broadcast((True, False), arguments))

        recipe = self.recipe
        # The user's vmap must see all that a transition reads, which another manifold may hide.
        is_plain = recipe.layout.is_built_in and not recipe.num_temperatures
        return (
            gathering_runs(of_all, num_chains)
            if recipe.traced and retrying and is_plain
            else of_all
        )

    def _read(self, keeps_points: bool, chain: Chain, data: Any) -> Kept:
        layout, point = self.recipe.layout, chain.point

        def tangent(point: Point) -> Point:
            blocks = zip(layout.blocks, point.coordinates, point.gradient, strict=True)
            return point._replace(
                logdensity=None, gradient=tuple(block.project(x, g) for block, x, g in blocks)
            )

        is_tempered = chain.swaps is not None
        cold = take(point.coordinates, 0) if is_tempered else point.coordinates
        points = (jax.vmap(tangent) if is_tempered else tangent)(point) if keeps_points else None
        return Kept(self.record(layout.position(cold), data), {}, points)

    def _transition(
        self,
        chain: Chain,
        tuning: Tuning,
        shared: Shared,
        data: Any,
        segment: Segment,
        iteration: Array,
    ) -> tuple[Chain, dict[str, Array]]:
        key = numbered_key(chain.key, iteration)
        target, ladder = self.target(data), shared.ladder
        given = (chain.step, tuning, target, shared, segment, iteration)
        if ladder is None or chain.swaps is None:
            if shared.may_jump:
                return self._among_modes(key, chain, *given[1:])
            point, step, stats, memory = self._move(key, chain.point, *given, chain.memory)
            return Chain(chain.key, point, step, None, memory), stats

        def move_rung(
            key: Array, point: Point, step: Any, tuning: Tuning, tables: Any, beta: Array
        ) -> Any:
            tempered = TemperedTarget(
                target.value_and_grad, target.layout, ladder, beta, margins=target.margins
            )
            own = shared._replace(tables=tables)
            point = tempered(point.coordinates)
            return self._move(key, point, step, tuning, tempered, own, segment, iteration, None)[:3]

        betas = ladder.inverse_temperatures
        keys = jax.random.split(key, len(betas) + 1)
        points, swaps = swap(
            keys[0], target.layout, ladder, chain.point, chain.swaps, iteration, segment.swaps
        )
        points, step, stats = jax.vmap(move_rung)(
            keys[1:], points, chain.step, tuning, shared.tables, betas
        )
        stats = take(stats, 0)
        if shared.modes and shared.may_jump:
            landing = jump(
                jax.random.fold_in(key, 1), take(points, 0), target, shared.modes.mixture
            )
            points = jax.tree.map(lambda x, cold: x.at[0].set(cold), points, landing.point)
            stats = _after_jump(stats, landing, shared.modes)
        return Chain(chain.key, points, step, swaps, None), stats

    def _among_modes(
        self,
        key: Array,
        chain: Chain,
        tuning: Tuning,
        target: Target,
        shared: Shared,
        segment: Segment,
        iteration: Array,
    ) -> tuple[Chain, dict[str, Array]]:
        """A jump; and then a move, under the chart that it led to if charts are the metric."""
        assert shared.modes is not None
        modes, mixture = shared.modes, shared.modes.mixture
        table = next((x for x in shared.tables if x.kind == "modes" or x.members is not None), None)
        jumps, value = modes.are_several & ~jnp.asarray(segment.is_scouting), chain.point.value
        slot = tuning.slots[0] if table else jnp.zeros((), np.int32)
        landing = Landing(chain.point, slot, jnp.zeros(len(modes.labels), value.dtype))
        landing = when(
            jumps, lambda: jump(jax.random.fold_in(key, 1), chain.point, target, mixture), landing
        )
        tuning = tuning._replace(slots=(landing.slot,)) if table else tuning
        given = (chain.step, tuning, target, shared, segment, iteration, None)
        point, step, stats, _ = self._move(key, landing.point, *given)
        is_charted = table is not None and (table.members is None or table.members.any())
        kept = (landing, point, mixture, is_charted)
        landing = when(
            jumps,
            lambda: keeps_label(jax.random.fold_in(key, 2), *kept),
            landing._replace(point=point),
        )
        stats = _after_jump(stats, landing, modes, jumps)
        return Chain(chain.key, landing.point, step, None, None), stats

    def _move(
        self,
        key: Array,
        point: Point,
        step: step_size.StepSize,
        tuning: Tuning,
        target: Target,
        shared: Shared,
        segment: Segment,
        iteration: Array,
        memory: Memory | None,
    ) -> tuple[Point, step_size.StepSize, dict[str, Array], Memory | None]:
        recipe, before = self.recipe, point
        if recipe.flips:
            key, flip_key = jax.random.split(key)
            flip = functools.partial(flip_transition, flip_key, point, target, recipe.flips)
            point = jax.lax.cond(segment.flips, flip, lambda: before)
        size = jnp.exp(step.log_size)
        # A sure gain also drags chains into a funnel's neck, so it ends where a climb can help.
        is_far = (
            segment.is_scouting if recipe.joint_members and recipe.has_full_root else segment.adapts
        )
        gain = jnp.where(is_far, _SURE_GAIN + recipe.layout.dimension, jnp.inf)
        if recipe.layout.flat and recipe.learns and segment.is_scouting is not False:
            # Until a window has fitted them, the scales say nothing.
            scales, flat = (
                tuning.scales[-1].unstacked.scale * (segment.first > 0),
                point.coordinates[-1],
            )
            room = jnp.where(segment.is_scouting, leeway(flat, scales), jnp.inf)
            target = FencedTarget(
                target.value_and_grad,
                target.layout,
                target,
                flat - room,
                flat + room,
                margins=target.margins,
            )
        # While scouting, a wild trajectory only shows that the step is still wrong.
        levels: Any = shared.retrying and jnp.where(segment.is_scouting, 0, shared.retrying.levels)
        metric = partition(tuning.scales, shared.tables, tuning.slots)
        gradients = jitter(iteration, shared.length, size, metric.turns)
        pace = Pace(size, gradients, shared.length, gain, levels)
        if recipe.is_paced:
            given = _as_given(recipe, pace)
            pace = Pace(*choose(segment.adapts, pace[:3], given), gain, levels)
        outcome = recipe.transition.step(key, point, target, metric, pace, memory)
        rate = recipe.transition.acceptance_rate(recipe.target_acceptance_rate)
        step = choose(segment.adapts, step_size.update(step, outcome, rate, metric.turns), step)
        return outcome.point, step, self._stats(pace.step_size, outcome, shared), outcome.memory

    def _stats(self, step_size: Array, outcome: Outcome, shared: Shared) -> dict[str, Array]:
        info = outcome.info
        stats = {
            "lp": outcome.point.logdensity,
            "acceptance_rate": info.acceptance_rate,
            "step_size": step_size,
            "n_steps": info.num_integration_steps,
            "energy": info.energy,
            "energy_error": info.energy_error,
            "diverging": info.is_divergent,
            "failed": info.is_failed,
            "outside_support": info.is_outside,
            "nan_density": info.is_nan,
        }
        if shared.modes is not None:
            stats["mode"] = 0 * info.num_integration_steps
        return stats | self.recipe.transition.stats(outcome)

    def blank_kept(self, chains: Chain, shared: Shared, data: Any) -> Kept:
        """With the shapes of one draw of each chain."""
        kept = jax.vmap(functools.partial(self._read, False), (0, None))(chains, data)
        return kept._replace(stats=self._blank_stats(chains, shared))

    def _blank_stats(self, chains: Chain, shared: Shared) -> dict[str, Array]:
        kinds = (chains.point.value.dtype, bool, np.int32)
        real, flag, count = (jnp.zeros(len(chains.key), kind) for kind in kinds)
        info = Info(real, flag, flag, flag, flag, real, real, count, count, flag)
        return self._stats(real, Outcome(Point((), real, real, ()), info, count), shared)


def _as_given(recipe: Recipe, tuned: Pace) -> tuple[Array, Array, Array]:
    """A trajectory lasts about as long as was tuned, if what the user has left free allows that."""
    size: Any = recipe.step_size
    count: Any = recipe.num_integration_steps
    one = jnp.ones_like(tuned.step_size)
    duration = tuned.gradients * tuned.step_size
    size = one * size if size else jnp.minimum(tuned.step_size, duration / (count or 1))
    count = one * count if count else jnp.clip(jnp.ceil(duration / size), 1, MAX_GRADIENTS)
    return size, count, count


def _after_jump(
    stats: dict[str, Array], landing: Landing, modes: Modes, has_jumped: Any = True
) -> dict[str, Array]:
    mode, count = jnp.asarray(modes.labels)[landing.log_shares.argmax()], stats["n_steps"]
    return stats | {"lp": landing.point.logdensity, "n_steps": count + has_jumped, "mode": mode}
