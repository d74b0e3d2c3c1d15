"""The transitions that the sampling loop can run, and what each tells the tuning."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from gmc_jax.common.trees import is_traced
from gmc_jax.kernels.hmc import hmc_transition
from gmc_jax.kernels.info import Info
from gmc_jax.kernels.integrator import LEAPFROG, THREE_STAGE, Splitting
from gmc_jax.kernels.langevin import langevin_transition
from gmc_jax.kernels.nuts import nuts_transition
from gmc_jax.kernels.target import Point, Target
from gmc_jax.metrics.base import Metric

# A Langevin chain turns back whenever it rejects, so it may reject only this share as often.
_LANGEVIN_REJECTIONS = 1 / 3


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
        step_size: Array,
        gradients: Array,
        sure_gain: Array,
    ) -> tuple[Point, Info]:
        """`step_size` is that of one gradient. With no `gradients`, the outcome is not used."""
        raise NotImplementedError

    def acceptance_rate(self, asked: float) -> float:
        """What the step size aims at."""
        return asked

    def stats(self, info: Info) -> dict[str, Array]:
        """Those that it adds to `Result.stats`."""
        return {}

    def parameters(self, step_size: Array, typical: Array, longest: Array) -> dict[str, Any]:
        """Of the public kernel, for trajectories of so many gradients."""
        return {"step_size": step_size}

    def _steps(self, step_size: Array, gradients: Array) -> tuple[Array, Array]:
        """Rounding the steps up and their size down keeps the duration continuous."""
        steps = jnp.ceil(gradients / len(self.splitting.drifts))
        return step_size * gradients / steps, steps.astype(jnp.int32)


class Hmc(Transition):
    best_splitting = THREE_STAGE
    is_one_trajectory = True

    def step(
        self,
        rng_key: Array,
        point: Point,
        target: Target,
        metric: Metric,
        step_size: Array,
        gradients: Array,
        sure_gain: Array,
    ) -> tuple[Point, Info]:
        size, steps = self._steps(step_size, gradients)
        return hmc_transition(
            rng_key, point, target, metric, size, steps, self.splitting, sure_gain
        )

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
        step_size: Array,
        gradients: Array,
        sure_gain: Array,
    ) -> tuple[Point, Info]:
        return nuts_transition(
            rng_key, point, target, metric, step_size, self.max_tree_depth, sure_gain, gradients > 0
        )

    def stats(self, info: Info) -> dict[str, Array]:
        depth = info.tree_depth
        return {"tree_depth": depth, "reached_max_treedepth": depth >= self.max_tree_depth}


class Langevin(Transition):
    def step(
        self,
        rng_key: Array,
        point: Point,
        target: Target,
        metric: Metric,
        step_size: Array,
        gradients: Array,
        sure_gain: Array,
    ) -> tuple[Point, Info]:
        size, steps = self._steps(step_size, gradients)
        return langevin_transition(rng_key, point, target, metric, size, steps, sure_gain)

    def acceptance_rate(self, asked: float) -> float:
        return 1 - (1 - asked) * _LANGEVIN_REJECTIONS

    def parameters(self, step_size: Array, typical: Array, longest: Array) -> dict[str, Any]:
        return {"step_size": step_size, "friction": 1 / (step_size * typical)}


TRANSITIONS: dict[str, type[Transition]] = {"hmc": Hmc, "nuts": Nuts, "langevin": Langevin}
