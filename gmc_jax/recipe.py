"""Everything about a run that is fixed before it is compiled."""

import functools
from dataclasses import dataclass, field

from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.flips import Flip
from gmc_jax.kernels.integrator import LEAPFROG
from gmc_jax.kernels.transitions import TRANSITIONS, Transition
from gmc_jax.manifolds.base import size_of
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.catalogue import dense_fits, has_dense_metric, step_work
from gmc_jax.metrics.roots import ENTRY_WORK

# A larger block does not move to the dense metric unasked.
_AUTO_DENSE_LIMIT = 50_000
# What one step costs a chain before any arithmetic, in the units of `step_work`.
_STEP_OVERHEAD = 1_500
# Up to this dimension the joint root is a full matrix, whose fit takes under a second.
FULL_JOINT_LIMIT = 1_500
# For `mode_starts`: the search goes on until it is sure; or it is the default, within a budget.
AS_NEEDED, BRIEF = -1, -2
JOINT_RANK = 48
# Up to this dimension a chart's fit takes fewer gradients than scouting does.
_CHEAP_FIT_LIMIT = 100
# The most numbers in all joint roots together.
_ROOT_ENTRIES = 10_000_000
# As many chains climb as there are superchains, and there are at most as many clusters.
MOST_CLIMBERS = 16
# The eigenvectors of a Hessian, and the products with them, cost this many times the size cubed.
_EIGEN_WORK = 0.5


@dataclass(frozen=True)
class Recipe:
    layout: Layout
    kernel: str  # its name in TRANSITIONS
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
    has_room_for_dense: bool = True
    # Of the draws, if the user has fixed them.
    step_size: float | None = None
    num_integration_steps: int | None = None
    # The loop reads neither of these, so runs that differ in them share their programs.
    mode_starts: int | None = field(default=None, compare=False)  # of a search, if there is one
    starts_choose: bool = field(default=False, compare=False)  # which modes are sampled
    pins_chains: bool = False  # none is moved to another peak
    counts_copies: bool = False  # as modes, for the evidence under a trace

    @property
    def learns(self) -> bool:
        return self.metric in ("auto", "frame", "dense", "joint")

    @property
    def is_paced(self) -> bool:
        """By the user, who then gets plain leapfrog: no turn, no retry, and no jitter of a step."""
        return bool(self.step_size or self.num_integration_steps)

    @functools.cached_property
    def transition(self) -> Transition:
        kind = TRANSITIONS[self.kernel]
        scheme = (
            LEAPFROG if self.leapfrog or self.has_walls or self.is_paced else kind.best_splitting
        )
        # Under the user's vmap a branch around the last drift would cost one more gradient.
        return kind(scheme._replace(may_branch=not self.traced), self.max_tree_depth)

    @property
    def reflects(self) -> bool:
        return self.has_walls and self.transition.is_one_trajectory

    @property
    def stages(self) -> int:
        return self.transition.splitting.stages

    @property
    def retries(self) -> bool:
        """`warmup` tunes for a public kernel, which does not retry."""
        return self.transition.is_one_trajectory and not (self.leapfrog or self.is_paced)

    @property
    def may_turn(self) -> bool:
        return self.transition.is_one_trajectory and not (self.num_temperatures or self.is_paced)

    @property
    def may_have_normal_chart(self) -> bool:
        return self.may_turn and self.metric in ("auto", "joint") and not self.flips

    @property
    def searches_fully(self) -> bool:
        """For every mode, as the user or a ready model has asked."""
        return self.mode_starts not in (None, BRIEF)

    @property
    def searches(self) -> bool:
        """By default, and under a trace, only with a chart of every block and no tempering."""
        is_whole = self.generators.has_charts and len(self.generators.motions) == len(
            self.layout.blocks
        )
        is_fit = is_whole and self.has_full_root and not self.num_temperatures
        return (self.mode_starts is not None and is_fit) or (
            self.searches_fully and not self.traced
        )

    @property
    def has_cheap_fit(self) -> bool:
        return self.generators.size <= _CHEAP_FIT_LIMIT

    @property
    def may_start_in_a_chart(self) -> bool:
        """Whether warm-up skips its scouting if the search finds a peak that is near normal."""
        is_whole = len(self.chart_members) == len(self.layout.blocks)
        return self.may_have_normal_chart and is_whole and self.has_cheap_fit and not self.has_walls

    @functools.cached_property
    def generators(self) -> Generators:
        return Generators(self.layout.blocks)

    @functools.cached_property
    def joint_members(self) -> tuple[int, ...]:
        """The blocks that may share a joint metric."""
        motions = self.generators.motions
        # A flip that carries other parameters along changes the signs of their correlations.
        has_links = any(flip.linked for flip in self.flips)
        if self.metric == "auto" and not (has_links or (self.num_temperatures and self.traced)):
            # The hottest rung covers every compact manifold.
            return tuple(
                i for i, x in motions.items() if not (x.loses_rank and self.num_temperatures)
            )
        return tuple(motions) if self.metric == "joint" else ()

    @property
    def has_full_root(self) -> bool:
        return self.generators.size <= FULL_JOINT_LIMIT

    @functools.cached_property
    def chart_members(self) -> tuple[int, ...]:
        """The blocks that may be part of a funnel's map. No chart holds both x and −x well."""
        layout = self.layout
        flipped = [layout.block_of(i) for flip in self.flips for i in (flip.factor, *flip.linked)]
        blocks = [len(layout.curved)] if self.num_temperatures else range(len(layout.blocks))
        motions = self.generators.motions
        return tuple(
            i for i in blocks if i in motions and motions[i].has_chart and i not in flipped
        )

    @property
    def root_entries(self) -> int:
        return self.generators.size * (self.generators.size if self.has_full_root else JOINT_RANK)

    def num_slots(self, num_chains: int) -> int:
        """How many clusters of chains can have a root of their own."""
        affordable = _ROOT_ENTRIES // self.root_entries
        return 1 if self.num_temperatures else max(1, min(num_chains, MOST_CLIMBERS, affordable))

    @functools.cached_property
    def dense_members(self) -> tuple[int, ...]:
        """The blocks that may move to the dense metric."""

        def is_considered(index: int) -> bool:
            block = self.layout.blocks[index]
            is_served = self.metric == "joint" and index in self.generators.motions
            return self.metric == "dense" or (
                self.metric in ("auto", "joint")
                and self.has_room_for_dense
                and not (is_served or self.traced)
                and block.dimension > 1
                and size_of(block) <= _AUTO_DENSE_LIMIT
            )

        blocks = enumerate(self.layout.blocks)
        return tuple(
            i for i, x in blocks if is_considered(i) and has_dense_metric(x) and dense_fits(x)
        )

    @functools.cached_property
    def frame_work(self) -> float:
        """Of one step under the frame metric."""
        geometry = sum(step_work(block, dense=False) for block in self.layout.blocks)
        return _STEP_OVERHEAD + self.gradient_work + geometry

    def dense_surcharge(self, index: int) -> float:
        """What that block's dense metric adds to a step, as a share of `frame_work`."""
        block = self.layout.blocks[index]
        return (step_work(block, dense=True) - step_work(block, dense=False)) / self.frame_work

    @property
    def joint_surcharge(self) -> float:
        products = 2 if self.has_full_root else 4
        return (products * ENTRY_WORK * self.root_entries + self.generators.work) / self.frame_work

    @property
    def newton_work(self) -> float:
        """Of one Hessian and its eigenvectors."""
        size = self.generators.size
        return 2 * size * self.frame_work + _EIGEN_WORK * size**3 if self.has_full_root else 0.0
