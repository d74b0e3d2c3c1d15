"""The one integrator: kicks and drifts in turn, with one gradient for each drift."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common import xla
from gmc_jax.common.anywhere import choose, namespace, when
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.kernels.target import Point, Target
from gmc_jax.kernels.walls import inward, reflect
from gmc_jax.metrics.base import Memory, Metric

# Why a trajectory cannot be used. The last two are outside the support, where it is −inf or NaN.
SOUND, DIVERGED, FAILED, OUTSIDE, UNDEFINED = range(5)
DIVERGENCE_THRESHOLD = 1000.0
# An energy error past this, just before the density ends, means that the trajectory blew up.
_HEALTHY_ENERGY_ERROR = 20.0


class Splitting(NamedTuple):
    """The shares of a step given to the kick before each drift, and to that drift.

    A step ends with the kick that it began with.
    """

    kicks: Any
    drifts: Any
    stages: Any  # how many of those there are
    may_branch: bool = True  # then on a CPU the last kick is inside the loop, which compiles sooner


LEAPFROG = Splitting((0.5,), (1.0,), 1)
# Coefficients of Blanes, Casas and Sanz-Serna: a far smaller energy error on normal targets.
_KICK, _DRIFT = 0.11888010966548, 0.29619504261126
THREE_STAGE = Splitting((_KICK, 0.5 - _KICK, 0.5 - _KICK), (_DRIFT, 1 - 2 * _DRIFT, _DRIFT), 3)
_KICK_OF_TWO = 0.1932
TWO_STAGE = Splitting((_KICK_OF_TWO, 1 - 2 * _KICK_OF_TWO), (0.5, 0.5), 2)


def splitting_for(gradients: Array, like: Splitting) -> Splitting:
    """The scheme with the most stages that wastes none of so few gradients."""
    stages = jnp.where(gradients == 4, 2, jnp.clip(gradients, 1, 3)).astype(jnp.int32)
    schemes = (LEAPFROG, TWO_STAGE, THREE_STAGE)
    shares = np.array(
        [[np.resize(x, 3) for x in scheme[:2]] for scheme in schemes], gradients.dtype
    )
    kicks, drifts = jnp.asarray(shares)[stages - 1]
    return Splitting(kicks, drifts, stages, like.may_branch)


class Phase(NamedTuple):
    """A point of phase space."""

    place: Any
    momentum: Tree
    value: Array
    logdensity: Array
    gradient: Tree
    fault: Array

    def point(self, metric: Metric) -> Point:
        return Point(metric.leave(self.place), self.value, self.logdensity, self.gradient)

    def energy(self, metric: Metric) -> Array:
        return metric.energy(self.place, self.momentum) - self.value


def launch(metric: Metric, point: Point, noise: Array, memory: Memory | None = None) -> Phase:
    """Give a point a fresh momentum."""
    place = metric.begin(point.coordinates, point.gradient, memory)
    momentum = metric.draw(place, noise)
    # As the point's own, the flag has a chain axis from the start, and vmap traces the loop once.
    fault = SOUND * (point.value > 0).astype(jnp.int32)
    return Phase(place, momentum, point.value, point.logdensity, point.gradient, fault)


def integrate(
    target: Target,
    metric: Metric,
    start: Phase,
    step_size: Array,
    num_steps: Any,
    splitting: Splitting = LEAPFROG,
) -> Phase:
    """Take `num_steps` steps. With a Python integer the loop is a `lax.scan`.

    A target with margins is reflected at them, which needs leapfrog's equal drifts.
    """
    dtype, stages = start.value.dtype, splitting.stages
    count = num_steps * stages
    # Neighbouring steps share a kick; only the first and the last are left at their own size.
    kicks, drifts = (namespace(x).asarray(x, dtype) for x in splitting[:2])
    outer, kicks = kicks[0], kicks * np.where(np.arange(len(kicks)), 1, 2).astype(dtype)
    kinetic = metric.energy(start.place, start.momentum) - metric.energy(
        start.place, jax.tree.map(jnp.zeros_like, start.momentum)
    )
    lowest_healthy = start.value - kinetic - _HEALTHY_ENERGY_ERROR

    def drift(phase: Phase, time: Array) -> Phase:
        place, momentum, succeeded = metric.drift(phase.place, phase.momentum, time)
        point = target(metric.leave(place))
        if target.margins is None:
            fault = _first_fault(phase, point, succeeded, lowest_healthy)
        else:
            point, fault = _beyond_walls(phase, point, succeeded, lowest_healthy)
        place = metric.prepared(place, point.gradient)
        return Phase(place, momentum, point.value, point.logdensity, point.gradient, fault)

    def kick(phase: Phase, share: Any) -> Phase:
        momentum = metric.kick(phase.place, phase.momentum, phase.gradient, share * step_size)
        return phase._replace(momentum=momentum)

    def bounce(phase: Phase) -> Phase:
        """It belongs in the middle of the next kick, which makes the step reversible."""
        assert target.margins is not None
        phase, normal = kick(phase, 0.5), inward(target.margins, metric.leave(phase.place))[0]
        turned = reflect(metric, phase.place, phase.momentum, normal)
        return kick(phase._replace(momentum=turned), -0.5)

    bounces = target.margins is not None and (is_traced(count) or count > 1)
    holds_last_kick = splitting.may_branch and xla.on_cpu()

    @jax.jit
    def stage(index: Array, phase: Phase) -> Phase:
        share, time = (jnp.asarray(shares)[index % stages] for shares in (kicks, drifts))
        if bounces:
            is_out, turn = phase.value == -jnp.inf, functools.partial(bounce, phase)
            # Among an accelerator's many chains some one is nearly always at a wall.
            phase = when(is_out, turn, phase) if xla.on_cpu() else choose(is_out, turn(), phase)
        phase = kick(phase, jnp.where((index == 0) | (index == count), outer, share))
        goes_on = index < count if holds_last_kick else True
        return when(goes_on, lambda: drift(phase, time * step_size), phase)

    end = jax.lax.fori_loop(0, count + holds_last_kick, stage, start)
    if target.margins is not None:
        is_lost = (end.fault == SOUND) & (end.value == -jnp.inf)
        end = end._replace(fault=jnp.where(is_lost, OUTSIDE, end.fault))
    return end if holds_last_kick else kick(end, outer)


def _first_fault(before: Phase, point: Point, succeeded: Any, lowest_healthy: Array) -> Array:
    """A calm step to where the density is NaN or −inf is ordinary; a blow-up is not."""
    is_calm = before.value > lowest_healthy
    is_real = jnp.isfinite(sum(block.sum() for block in point.coordinates))
    outside = jnp.where(point.value == -jnp.inf, OUTSIDE, UNDEFINED)
    fault = jnp.where(
        jnp.isfinite(point.value), SOUND, jnp.where(is_calm & is_real, outside, DIVERGED)
    )
    fault = jnp.where(succeeded, fault, jnp.where(is_calm, FAILED, DIVERGED))
    return jnp.where(before.fault == SOUND, fault, before.fault).astype(jnp.int32)


def _beyond_walls(
    before: Phase, point: Point, succeeded: Any, lowest_healthy: Array
) -> tuple[Point, Array]:
    """There a trajectory goes on, with the value −inf and what is finite of the force."""
    is_inside = jnp.isfinite(point.value)
    is_real = jnp.isfinite(sum(block.sum() for block in point.coordinates))
    before = before._replace(value=jnp.where(before.value == -jnp.inf, jnp.inf, before.value))
    seen = point._replace(value=jnp.where(is_real & (point.value == -jnp.inf), 0, point.value))
    gradient = tuple(jnp.where(is_inside | jnp.isfinite(x), x, 0) for x in point.gradient)
    point = point._replace(value=jnp.where(is_inside, point.value, -jnp.inf), gradient=gradient)
    return point, _first_fault(before, seen, succeeded, lowest_healthy)


def judge(start: Phase, phase: Phase, energy_error: Array, sure_gain: Any) -> tuple[Array, Array]:
    """The fault of a trajectory that ended at `phase`, and its log acceptance ratio.

    A rise in the log density above `sure_gain` excuses any energy error. That is not exact, so
    only warm-up makes it finite: a chain that starts far out would otherwise creep.
    """
    has_climbed = phase.value - start.value > sure_gain
    energy_error = jnp.where(has_climbed, jnp.minimum(energy_error, 0), energy_error)
    blew_up = ~(energy_error <= DIVERGENCE_THRESHOLD)
    fault = jnp.where((phase.fault == SOUND) & blew_up, DIVERGED, phase.fault)
    return fault, jnp.where(fault == SOUND, -energy_error, -jnp.inf)
