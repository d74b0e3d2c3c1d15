"""HMC that retries a wild trajectory, with the same momentum and duration but a finer step.

Level k takes 3ᵏ times as many steps. The first calm level is proposed, or else the last. It is
refused if a coarser level is calm on the way back, so the proposal is its own inverse.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common import xla
from gmc_jax.common.anywhere import choose, in_any_batch
from gmc_jax.common.trees import node, static
from gmc_jax.kernels.integrator import OUTSIDE, SOUND, Phase, Splitting, integrate, judge
from gmc_jax.kernels.target import Target
from gmc_jax.metrics.base import Metric

MOST_LEVELS, _REFINEMENT = 4, 3
# Among so many chains it pays to gather the wild ones.
MANY_CHAINS = 32
# A trajectory is calm if its energy error is smaller in size than this.
# In a chart errors are small but in its tails, where a chain would stick; and a retry is cheap.
_CALM, _CALM_IN_A_CHART = 8.0, 2.0


@node
class Retrying:
    """How a run retries."""

    levels: Any  # finer than the first
    gathers: bool = static(default=False)  # wild chains retry in a small batch, and no others wait


class Proposal(NamedTuple):
    end: Phase
    energy: Array  # at the end
    level: Array
    is_wild: Array
    is_refused: Any
    trajectories: Any  # all that were run, in units of the first one's gradients


def is_calm(metric: Metric, start: Phase, end: Phase, energy_error: Array, sure_gain: Any) -> Array:
    """A trajectory that left the support is rejected as it is."""
    is_small = jnp.abs(energy_error) < _CALM + (_CALM_IN_A_CHART - _CALM) * metric.turns
    is_small |= end.value - start.value > sure_gain
    return (end.fault >= OUTSIDE) | ((end.fault == SOUND) & is_small)


def first_calm(
    target: Target,
    metric: Metric,
    start: Phase,
    energy: Array,
    step_size: Array,
    num_steps: Array,
    splitting: Splitting,
    levels: Any,
    log_uniform: Array,
    sure_gain: Any,
) -> Proposal:
    """The chains of a batch run each level together: forwards, and then backwards.

    A proposal that `log_uniform` rejects in any case is not run back.
    """

    def attempt(now: Any) -> Any:
        (level, is_back, _), origin, found = now
        finer = jnp.asarray(_REFINEMENT ** np.arange(MOST_LEVELS + 1, dtype=np.int32))[level]
        size = step_size / finer.astype(step_size.dtype)
        end = integrate(target, metric, origin, size, num_steps * finer, splitting)
        reached = end.energy(metric)
        error = reached - jnp.where(is_back, found.energy, energy)
        calm = is_calm(metric, origin, end, error, sure_gain)
        is_ahead = ~is_back & found.is_wild & (level <= levels)
        is_behind = is_back & is_unchecked(found, level)
        kept = choose(is_ahead, (end, reached, level, ~calm), found[:4])
        counted = found.trajectories + finer * (is_ahead | is_behind)
        found = Proposal._make((*kept, found.is_refused | (is_behind & calm), counted))
        goes_finer = ~is_back & in_any_batch(found.is_wild & (level < levels))
        level = jnp.where(goes_finer | is_back, level + 1, 0)
        goes_on = goes_finer | in_any_batch(is_unchecked(found, level))

        def turned_back() -> Phase:
            return found.end._replace(momentum=jax.tree.map(jnp.negative, found.end.momentum))

        # A branch needs no kernel for each array, but on an accelerator it waits for the host.
        if xla.on_cpu():
            way = jnp.where(goes_finer, 2, goes_on.astype(np.int32))
            origin = jax.lax.switch(way, (lambda: origin, turned_back, lambda: start))
        else:
            origin = choose(goes_finer, start, turned_back())
        return (level, ~goes_finer, goes_on), origin, found

    def is_unchecked(found: Proposal, level: Array) -> Array:
        log_ratio = judge(start, found.end, found.energy - energy, sure_gain)[1]
        return (found.level > level) & ~found.is_refused & (log_ratio > log_uniform)

    none, first = start.fault, (np.int32(0), np.False_, np.True_)
    blank = Proposal(start, energy, none, none == 0, none != 0, none)
    return jax.lax.while_loop(lambda now: now[0][2], attempt, (first, start, blank))[2]
