"""Everything about a run that is fixed before it is compiled."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.flips import Flip
from gmc_jax.kernels.integrator import LEAPFROG, THREE_STAGE, Splitting
from gmc_jax.manifolds.base import size_of
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.catalogue import dense_fits, has_dense_metric, step_work

# A larger block does not move to the dense metric unasked.
_AUTO_DENSE_LIMIT = 50_000
# What one step costs a chain before any arithmetic, in the units of `step_work`.
_STEP_OVERHEAD = 1_500
# Up to this dimension the joint root is a full matrix, whose fit takes under a second.
FULL_JOINT_LIMIT = 1_500
JOINT_RANK = 48
# The most numbers in all joint roots together.
_ROOT_ENTRIES = 10_000_000
# As many chains climb as there are superchains, and there are at most as many clusters.
MOST_CLIMBERS = 16
# A product with a matrix that is read only once costs this much for each of its entries.
_ROOT_ENTRY_WORK = 0.1
# The eigenvectors of a Hessian, and the products with them, cost this many times the size cubed.
_EIGEN_WORK = 0.5


class Choice(NamedTuple):
    """The metric of each block, and whether all chains share one joint root."""

    modes: tuple[int, ...]
    is_pooled: bool


@dataclass(frozen=True)
class Recipe:
    layout: Layout
    kernel: str  # "hmc", "nuts" or "langevin"
    metric: str  # "auto", "unit", "frame", "dense", "joint" or "given"
    target_acceptance_rate: float = 0.8
    max_tree_depth: int = 10
    num_temperatures: int = 0
    flips: tuple[Flip, ...] = ()
    gradient_work: float = 0.0
    leapfrog: bool = False
    traced: bool = False
    reparameterize: bool = True
    has_walls: bool = False  # the user gave inequalities
    choice: Choice | None = None  # for a program that holds no other metric

    @property
    def is_fixed(self) -> bool:
        """Whether warm-up is the fixed sequence, which needs no look at any value."""
        return self.traced or self.num_temperatures > 0

    @property
    def learns(self) -> bool:
        return self.metric in ("auto", "frame", "dense", "joint")

    @property
    def reflects(self) -> bool:
        return self.has_walls and self.kernel == "hmc"

    @property
    def splitting(self) -> Splitting:
        is_plain = self.kernel != "hmc" or self.leapfrog or self.has_walls
        scheme = LEAPFROG if is_plain else THREE_STAGE
        # Under the user's vmap a branch around the last drift would cost one more gradient.
        return scheme._replace(may_branch=not self.traced)

    @property
    def stages(self) -> int:
        return len(self.splitting.drifts)

    @functools.cached_property
    def generators(self) -> Generators:
        return Generators(self.layout.blocks)

    @functools.cached_property
    def has_joint(self) -> bool:
        """Swaps, and flips that carry other parameters along, jump to where one root is wrong."""
        jumps = self.num_temperatures or any(flip.linked for flip in self.flips)
        is_wanted = self.metric == "joint" or (self.metric == "auto" and not jumps)
        return is_wanted and self.generators.size > 0

    @property
    def has_full_root(self) -> bool:
        return self.generators.size <= FULL_JOINT_LIMIT

    @property
    def may_map(self) -> bool:
        """Whether warm-up may learn a change of variables."""
        is_plain = not (self.is_fixed or self.flips) and self.has_full_root
        return self.reparameterize and self.has_joint and is_plain

    @property
    def root_entries(self) -> int:
        return self.generators.size * (self.generators.size if self.has_full_root else JOINT_RANK)

    def num_slots(self, num_chains: int) -> int:
        """How many clusters of chains can have a root of their own."""
        affordable = _ROOT_ENTRIES // self.root_entries
        return 1 if self.num_temperatures else max(1, min(num_chains, MOST_CLIMBERS, affordable))

    @functools.cached_property
    def dense_candidates(self) -> tuple[bool, ...]:
        """The blocks that may move to the dense metric."""

        def is_considered(index: int) -> bool:
            block = self.layout.blocks[index]
            is_served = self.metric == "joint" and index in self.generators.motions
            return self.metric == "dense" or (
                self.metric in ("auto", "joint")
                and not (is_served or self.is_fixed)
                and block.dimension > 1
                and size_of(block) <= _AUTO_DENSE_LIMIT
            )

        return tuple(
            is_considered(i) and has_dense_metric(block) and dense_fits(block)
            for i, block in enumerate(self.layout.blocks)
        )

    @functools.cached_property
    def frame_work(self) -> float:
        """Of one step under the frame metric."""
        geometry = sum(step_work(block, dense=False) for block in self.layout.blocks)
        return _STEP_OVERHEAD + self.gradient_work + geometry

    @functools.cached_property
    def dense_surcharges(self) -> tuple[float, ...]:
        """What each block's dense metric would add, as a share of `frame_work`."""
        return tuple(
            (step_work(block, dense=True) - step_work(block, dense=False)) / self.frame_work
            if is_candidate
            else 0.0
            for block, is_candidate in zip(self.layout.blocks, self.dense_candidates, strict=True)
        )

    @property
    def joint_surcharge(self) -> float:
        products = 2 if self.has_full_root else 4
        sizes = self.generators.sizes
        motions = sum(motion.work * sizes[i] for i, motion in self.generators.motions.items())
        return (products * _ROOT_ENTRY_WORK * self.root_entries + motions) / self.frame_work

    @property
    def newton_work(self) -> float:
        """Of one Hessian and its eigenvectors."""
        size = self.generators.size
        return 2 * size * self.frame_work + _EIGEN_WORK * size**3 if self.has_full_root else 0.0
