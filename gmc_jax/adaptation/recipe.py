"""Everything about a run that is fixed before it is compiled."""

import functools
from dataclasses import dataclass

from gmc_jax.kernels.flips import Flip
from gmc_jax.kernels.integrator import LEAPFROG, THREE_STAGE, Splitting
from gmc_jax.manifolds.base import size_of
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.catalogue import dense_fits, has_dense_metric, step_work

# Inside jit both metrics of a block are carried throughout, so "auto" considers only small ones.
_AUTO_SIZE_LIMIT = {False: 50_000, True: 2_000}
# What one step costs a chain before any arithmetic, in the units of `step_work`.
_STEP_OVERHEAD = 1_500


@dataclass(frozen=True)
class Recipe:
    layout: Layout
    kernel: str  # "hmc", "nuts" or "langevin"
    metric: str  # "auto", "unit", "frame", "dense" or "given"
    target_acceptance_rate: float = 0.8
    max_tree_depth: int = 10
    num_temperatures: int = 0
    flips: tuple[Flip, ...] = ()
    gradient_work: float = 0.0
    leapfrog: bool = False
    traced: bool = False  # the choice of metric stays a traced flag, and does not shape the program

    @property
    def learns(self) -> bool:
        return self.metric in ("auto", "frame", "dense")

    @property
    def splitting(self) -> Splitting:
        return THREE_STAGE if self.kernel == "hmc" and not self.leapfrog else LEAPFROG

    @property
    def stages(self) -> int:
        return len(self.splitting.drifts)

    @functools.cached_property
    def candidates(self) -> tuple[bool, ...]:
        """The blocks that may move to the dense metric."""
        return tuple(
            (
                self.metric == "dense"
                or (
                    self.metric == "auto"
                    and not self.num_temperatures
                    and block.dimension > 1
                    and size_of(block) <= _AUTO_SIZE_LIMIT[self.traced]
                )
            )
            and has_dense_metric(block)
            and dense_fits(block)
            for block in self.layout.blocks
        )

    @functools.cached_property
    def frame_work(self) -> float:
        """Of one step with no dense block."""
        geometry = sum(step_work(block, dense=False) for block in self.layout.blocks)
        return _STEP_OVERHEAD + self.gradient_work + geometry

    @functools.cached_property
    def dense_surcharges(self) -> tuple[float, ...]:
        """What each block's dense metric would add, as a share of `frame_work`."""
        return tuple(
            (step_work(block, dense=True) - step_work(block, dense=False)) / self.frame_work
            if is_candidate
            else 0.0
            for block, is_candidate in zip(self.layout.blocks, self.candidates, strict=True)
        )
