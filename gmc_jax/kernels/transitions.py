"""The transitions that the sampling loop can run, and what each tells the tuning."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gmc_jax.common.anywhere import choose
from gmc_jax.common.trees import is_traced
from gmc_jax.kernels.hmc import retrying_transition
from gmc_jax.kernels.info import Outcome
from gmc_jax.kernels.integrator import LEAPFROG, THREE_STAGE, Splitting, splitting_for
from gmc_jax.kernels.langevin import langevin_transition
from gmc_jax.kernels.nuts import nuts_transition
from gmc_jax.kernels.target import Point, Target
from gmc_jax.metrics.base import Memory, Metric

# A Langevin chain turns back whenever it rejects, so it may reject only this share as often.
_LANGEVIN_REJECTIONS = 1 / 3


class Pace(NamedTuple):
    step_size: Array  # of one gradient
    gradients: Array  # of this trajectory, which lasts so many step sizes
    most_gradients: Array  # of any
    sure_gain: Array  # see `judge`
    levels: Array | None  # of retries


@dataclass(frozen=True)
class Transition:
    splitting: Splitting
    max_tree_depth: int

    best_splitting: ClassVar[Splitting] = LEAPFROG
    # Whether it runs one trajectory of the tuned length, which can bounce off walls.
    is_one_trajectory: ClassVar[bool] = False

    def step(
        self,
        rng_key: Array,
        point: Point,
        target: Target,
        metric: Metric,
        pace: Pace,
        memory: Memory | None,
    ) -> Outcome:
        raise NotImplementedError

    def acceptance_rate(self, asked: float) -> float:
        """What the step size aims at."""
        return asked

    def stats(self, outcome: Outcome) -> dict[str, Array]:
        """Those that it adds to `Result.stats`."""
        return {}

    def parameters(self, step_size: Array, typical: Array, longest: Array) -> dict[str, Any]:
        """Of the public kernel, for trajectories of so many gradients."""
        return {"step_size": step_size}


def _steps(pace: Pace, gradients: Array, splitting: Splitting) -> tuple[Array, Array]:
    """Rounding the steps up and their size down keeps the duration continuous."""
    steps = jnp.ceil(gradients / splitting.stages).astype(gradients.dtype)
    return pace.step_size * pace.gradients / steps, steps.astype(jnp.int32)


class Hmc(Transition):
    best_splitting = THREE_STAGE
    is_one_trajectory = True

    def step(
        self,
        rng_key: Array,
        point: Point,
        target: Target,
        metric: Metric,
        pace: Pace,
        memory: Memory | None,
    ) -> Outcome:
        splitting, gradients = self.splitting, pace.gradients
        if metric.turns is not False:
            gradients = choose(metric.turns, pace.most_gradients, gradients)
            if splitting.stages > 1:
                usual = jnp.full_like(gradients, splitting.stages)
                splitting = splitting_for(choose(metric.turns, gradients, usual), splitting)
        path = (*_steps(pace, gradients, splitting), splitting)
        return retrying_transition(
            rng_key, point, target, metric, *path, pace.sure_gain, pace.levels, memory
        )

    def stats(self, outcome: Outcome) -> dict[str, Array]:
        return {"retries": outcome.retries}

    def parameters(self, step_size: Array, typical: Array, longest: Array) -> dict[str, Any]:
        steps = jnp.ceil(longest).astype(jnp.int32)
        return {
            "step_size": step_size * typical / steps,
            "jitter": longest / typical - 1,
            "num_integration_steps": steps if is_traced(steps) else int(steps),
        }


class Nuts(Transition):
    def step(
        self,
        rng_key: Array,
        point: Point,
        target: Target,
        metric: Metric,
        pace: Pace,
        memory: Memory | None,
    ) -> Outcome:
        tree = (pace.step_size, self.max_tree_depth, pace.sure_gain)
        return Outcome(*nuts_transition(rng_key, point, target, metric, *tree))

    def stats(self, outcome: Outcome) -> dict[str, Array]:
        depth = outcome.info.tree_depth
        return {"tree_depth": depth, "reached_max_treedepth": depth >= self.max_tree_depth}


class Langevin(Transition):
    def step(
        self,
        rng_key: Array,
        point: Point,
        target: Target,
        metric: Metric,
        pace: Pace,
        memory: Memory | None,
    ) -> Outcome:
        path = _steps(pace, pace.gradients, self.splitting)
        return Outcome(*langevin_transition(rng_key, point, target, metric, *path, pace.sure_gain))

    def acceptance_rate(self, asked: float) -> float:
        return 1 - (1 - asked) * _LANGEVIN_REJECTIONS

    def parameters(self, step_size: Array, typical: Array, longest: Array) -> dict[str, Any]:
        return {"step_size": step_size, "friction": 1 / (step_size * typical)}


TRANSITIONS: dict[str, type[Transition]] = {"hmc": Hmc, "nuts": Nuts, "langevin": Langevin}
