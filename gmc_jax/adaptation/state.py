"""What a chain carries from one transition to the next, and what all chains share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.adaptation import learner, step_size
from gmc_jax.adaptation.learner import Learner
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.kernels.info import Info
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Ladder
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.catalogue import densify, simple_metric
from gmc_jax.metrics.combinators import ProductMetric, SwitchMetric


class Block(NamedTuple):
    """The simple metric goes on learning beside a dense one, to be compared and fallen back on."""

    simple: Learner
    dense: Learner | None


class Replica(NamedTuple):
    """One chain at one temperature."""

    point: Point
    step: step_size.StepSize
    blocks: tuple[Block, ...]


class Shared(NamedTuple):
    length: Array  # the most gradients that a trajectory takes
    is_dense: Array  # for each block
    frame_log_step: Array  # the step size before any block became dense
    ladder: Ladder | None


def start_replica(recipe: Recipe, point: Point, given: ProductMetric | None) -> Replica:
    blocks = []
    for i, (block, at) in enumerate(zip(recipe.layout.blocks, point.coordinates, strict=True)):
        metric = simple_metric(block, at.dtype, exact_geodesics=not recipe.learns)
        simple = learner.start(
            metric if given is None else given.blocks[i], at, learns=recipe.learns
        )
        carries_dense = recipe.traced and recipe.candidates[i]
        blocks.append(Block(simple, start_dense(simple) if carries_dense else None))
    return Replica(point, step_size.initial(point.value.dtype), tuple(blocks))


def start_dense(simple: Learner) -> Learner:
    return learner.start(densify(simple.metric), simple.anchor, learns=True)


def start_shared(recipe: Recipe, dtype: Any, ladder: Ladder | None) -> Shared:
    is_dense = jnp.zeros(len(recipe.layout.blocks), bool)
    return Shared(jnp.full((), 6, dtype), is_dense, jnp.zeros((), dtype), ladder)


def current_metric(recipe: Recipe, blocks: tuple[Block, ...], is_dense: Array) -> ProductMetric:
    def in_use(index: int, block: Block) -> Metric:
        if block.dense is None:
            return block.simple.metric
        if not recipe.traced:
            return block.dense.metric
        return SwitchMetric(is_dense[index], block.simple.metric, block.dense.metric)

    return ProductMetric(tuple(in_use(index, block) for index, block in enumerate(blocks)))


def learn(recipe: Recipe, replica: Replica, info: Info) -> Replica:
    """Take one warm-up transition into account."""
    rate = recipe.target_acceptance_rate
    # A Langevin chain turns back whenever it rejects, so it must do so less often.
    rate = 1 - (1 - rate) / 3 if recipe.kernel == "langevin" else rate
    point = replica.point
    blocks = tuple(
        Block(learner.observe(simple, at, gradient), dense and learner.observe(dense, at, gradient))
        for (simple, dense), at, gradient in zip(
            replica.blocks, point.coordinates, point.gradient, strict=True
        )
    )
    return Replica(point, step_size.update(replica.step, info, rate), blocks)


def with_dense_blocks(replicas: Replica, wanted: tuple[bool, ...]) -> Replica:
    """Add or drop dense learners, in replicas with any leading axes."""
    start: Any = start_dense
    for _ in range(replicas.point.value.ndim):
        start = jax.vmap(start)
    blocks = tuple(
        Block(block.simple, (block.dense or start(block.simple)) if is_wanted else None)
        for block, is_wanted in zip(replicas.blocks, wanted, strict=True)
    )
    return replicas._replace(blocks=blocks)
