"""Checks that evaluate the density: its rounding noise, and its identity."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gmc_jax.common.anywhere import finite_rows
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import take
from gmc_jax.diagnostics.estimators import MANY_CHAINS
from gmc_jax.diagnostics.mixing import agrees
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.diagnostics.rounding import FLOAT64
from gmc_jax.engine.evaluator import Evaluator
from gmc_jax.engine.state import RunState
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Layout
from gmc_jax.runtime.programs import run_once

_TRIALS, _CHAINS = 8, 4
# The noise is measured over steps of this many standard deviations, along which a smooth density
# follows the trapezoid rule to about 0.002. More than the limit distorts the Metropolis test.
_NOISE_STEP, _NOISE_LIMIT = 0.3, 0.08
_FEWEST_ROUNDINGS = 4
# Quantiles of the trials. Rounding has few levels, so half may land on the one where they began.
_SHARES = (0.5, 0.7)
# Another machine may round this many times worse than the noise that is seen here.
_OTHER_MACHINE = 16


def cold_points(state: RunState, count: int) -> Point:
    point = take(state.tuner.point, slice(count))
    return point if state.swaps is None else take(point, (slice(None), 0))


def trial_points(state: RunState) -> Point:
    points = cold_points(state, _CHAINS)
    return take(points, np.arange(_TRIALS) % len(points.value))


def row_totals(arrays: Any) -> np.ndarray:
    return sum(x.reshape(len(x), -1).sum(1, dtype=float) for x in arrays)  # type: ignore[return-value]


def step_scales(probe: Evaluator, state: RunState, points: Point) -> list[np.ndarray]:
    """For each coordinate, a step that is no longer than about a standard deviation."""
    scales = []
    for metric, x, slope in zip(
        state.tuner.tuning.scales, points.coordinates, points.gradient, strict=True
    ):
        scale = np.fmin(
            1 + np.abs(x), 1 / np.sqrt((slope.astype(float) ** 2).mean(0, keepdims=True))
        )
        if hasattr(single := metric.unstacked, "column_scales"):
            own = take(single, slice(len(x)) if state.swaps is None else (slice(len(x)), 0))
            scale = np.fmin(scale, own.column_scales())
        scales.append(scale)
    return scales


def noise_doubts(probe: Evaluator, state: RunState) -> Iterator[Doubt]:
    """Terms that cancel inside the density leave noise that its size does not show."""
    points, rng = cold_points(state, _CHAINS), np.random.default_rng(0)
    here, size = trial_points(state), sum(x[0].size for x in points.coordinates)
    scales = take(step_scales(probe, state, points), np.arange(_TRIALS) % len(points.value))
    ways = [rng.uniform(0.5, 1.5, x.shape) * rng.choice([-1, 1], x.shape) for x in scales]

    def departure(length: float) -> np.ndarray:
        # Noise makes the scales collapse, and a step of under a few roundings would change nothing.
        there = probe(
            tuple(
                x
                + way
                * np.fmax(
                    length / math.sqrt(size) * scale, _FEWEST_ROUNDINGS * np.spacing(np.abs(x))
                )
                for x, scale, way in zip(here.coordinates, scales, ways, strict=True)
            )
        )
        blocks = zip(
            here.coordinates, there.coordinates, here.gradient, there.gradient, strict=True
        )
        rise = row_totals((y - x) * (g + h) / 2 for x, y, g, h in blocks)
        return np.quantile(
            np.nan_to_num(np.abs(there.value - here.value - rise), posinf=0), _SHARES
        )

    # Where the step was only too long, a third of it departs 27 times less.
    is_large = (noise := departure(_NOISE_STEP)) > _NOISE_LIMIT
    if is_large.any() and (is_large & (departure(_NOISE_STEP / 3) > noise / 9)).any():
        dtype = here.value.dtype
        remedy = f"{FLOAT64}, or rewrite" if dtype == np.float32 else "Rewrite"
        yield Doubt(
            "precision",
            f"Precision is too low: in {dtype} the log density departs from its own gradient by "
            f"about {noise[-1]:.2g}, as when large terms cancel. {remedy} it so that they do not.",
        )


def room_doubts(probe: Evaluator, state: RunState) -> Iterator[Doubt]:
    if probe.walls:
        walls = probe.walls_at(cold_points(state, _CHAINS).coordinates)
        # Only where there is no room does every chain lie on a wall.
        if walls.is_on_a_wall and (text := probe.walls.lack_of_room(walls)):
            yield Doubt("no_room", text)


def lone_draw_doubts(layout: Layout, before: RunState, after: RunState) -> Iterator[Doubt]:
    """Chains are compared one by one from two draws on, so the end of warm-up serves as another."""
    if (count := len(after.key)) < MANY_CHAINS:
        return
    ends = (cold_points(state, count).coordinates for state in (before, after))
    for i, pair in enumerate(zip(*ends, strict=True)):
        names = ", ".join(x for k, x in enumerate(layout.names) if layout.block_of(k) == i)
        if not agrees(Parameter(names, np.stack(pair, 1), layout.blocks[i])):
            yield Doubt(
                "disagreement",
                f"Chains disagree on {names}: each is still where warm-up left it, and apart from "
                "the others. More draws would tell whether they are slow or in several modes.",
            )


def check_same_target(probe: Evaluator, state: RunState) -> None:
    """Values and gradients at the last draws must be the saved ones, to their rounding noise."""
    saved, rng = cold_points(state, 4 * _CHAINS), np.random.default_rng(0)
    now, eps = probe(saved.coordinates), np.finfo(saved.value.dtype).eps
    scales = step_scales(probe, state, saved)

    def outputs(point: Point) -> list[np.ndarray]:
        return [x.astype(float) for x in (point.logdensity, *point.gradient)]

    def tangent(coordinates: Any, vectors: Any) -> Any:
        blocks = zip(probe.layout.blocks, coordinates, vectors, strict=True)
        return [jax.vmap(block.project)(x, vector) for block, x, vector in blocks]

    def at(steps: list[np.ndarray], sign: int) -> list[np.ndarray]:
        return outputs(
            probe(tuple(x + sign * step for x, step in zip(saved.coordinates, steps, strict=True)))
        )

    noise = [eps * np.abs(x).max(0, keepdims=True) for x in outputs(now)]
    for _ in range(_CHAINS):
        # What a few roundings of the point change, and what is not linear over a longer step.
        near = [2 * eps * x * rng.choice([-1, 1], x.shape) for x in saved.coordinates]
        far = [eps ** (2 / 3) * scale * rng.normal(size=scale.shape) for scale in scales]
        for i, (x, moved, ahead, behind) in enumerate(
            zip(outputs(now), at(near, 1), at(far, 1), at(far, -1), strict=True)
        ):
            seen = np.nan_to_num(np.abs(moved - x) + np.abs(ahead + behind - 2 * x), posinf=0)
            noise[i] = np.maximum(noise[i], seen.max(0, keepdims=True))
    floors = [1 + np.abs(now.value).max(), *(1 / scale for scale in scales)]
    gaps = [new - old for new, old in zip(outputs(now), outputs(saved), strict=True)]
    # Two formulas for one density may differ off the manifold, and so in their normal slopes.
    slopes = [gap.astype(saved.value.dtype) for gap in gaps[1:]]
    if any(gap.any() for gap in slopes):
        key = ("tangent", probe.layout.factors) if probe.layout.is_built_in else None
        gaps[1:] = run_once(key, tangent, saved.coordinates, slopes)
        for i, gap in enumerate(slopes[: len(probe.layout.curved)], 1):
            noise[i] = noise[i].max() + eps * np.abs(gap).max()
    excess = [
        np.abs(gap) / (_OTHER_MACHINE * (own + eps * floor))
        for gap, own, floor in zip(gaps, noise, floors, strict=True)
    ]
    is_same = finite_rows(excess) & np.all([x.reshape(len(x), -1).max(1) <= 1 for x in excess], 0)
    if not is_same.all():
        chain = is_same.argmin()
        what = f"it gives {now.logdensity[chain]}, not {saved.logdensity[chain]}"
        if excess[0][chain] <= 1:
            slopes = jax.tree.map(np.asarray, probe.layout.split(take(tuple(excess[1:]), chain)))
            names = [
                name for name, x in zip(probe.layout.names, slopes, strict=True) if not x.max() <= 1
            ]
            what = f"its gradient in {names} has changed"
        raise ValueError(
            f"This is a different density from the run's: at the last draw of chain {chain} "
            f"{what}. Pass the same logdensity_fn and args."
        )
