"""The public kernels: pairs of pure functions, `init` and `step`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common import jaxprs
from gmc_jax.common.checks import (
    as_part_of_a_program,
    check_choice,
    check_count,
    check_key,
    check_positive,
    float_dtype,
)
from gmc_jax.common.doubts import warn
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.common.xla import traced_doubts
from gmc_jax.distributions.marks import refuse_equalities
from gmc_jax.kernels.hmc import hmc_transition
from gmc_jax.kernels.info import Info
from gmc_jax.kernels.langevin import at_rest, langevin_step
from gmc_jax.kernels.nuts import nuts_transition
from gmc_jax.kernels.target import Point, Target, check_start
from gmc_jax.manifolds.base import point_dtype
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.points import leaves_like, read_position
from gmc_jax.metrics.mass import read_masses, read_metric
from gmc_jax.metrics.partition import Partition
from gmc_jax.metrics.tables import partition
from gmc_jax.paper.holbrook import check_tangent_rank, holbrook_metric

LogDensity = Callable[[Tree], Any]
# A tree of this depth has a billion leaves, and their count still fits 32 bits.
_DEEPEST_TREE = 30


class State(NamedTuple):
    """`position` and its `logdensity`. The rest is the kernel's own."""

    position: Tree
    logdensity: Array
    cache: Point
    momentum: Tree = None


class Kernel(NamedTuple):
    """`init(position, rng_key=None) -> state` and `step(rng_key, state) -> (state, info)`."""

    init: Callable[..., State]
    step: Callable[[Array, State], tuple[State, Info]]


class OpenKernel(NamedTuple):
    """A kernel that takes the density at every call, for Gibbs sweeps and SMC.

    `init(position, logdensity_fn)` and `step(rng_key, state, logdensity_fn, **parameters)`.
    Each step evaluates the density afresh at `state.position`, so either may have changed.
    """

    init: Callable[..., State]
    step: Callable[..., tuple[State, Info]]


def state_at(layout: Layout, point: Point, momentum: Tree = None) -> State:
    return State(layout.position(point.coordinates), point.logdensity, point, momentum)


def _start(target: Target, position: Tree) -> Point:
    layout = target.layout
    coordinates = layout.coordinates(read_position(layout, position, "The position"))
    refuse_equalities(jaxprs.trace(target, coordinates)[0])
    point = target(coordinates)
    check_start(layout, point)
    return point


def _current(target: Target, state: State) -> tuple[Point, Array]:
    """The point at `state.position`, and whether that is still where the kernel left it."""
    layout, cache = target.layout, state.cache
    warn(traced_doubts())
    position = leaves_like(layout, state.position, "state.position")
    dtypes = (point_dtype(factor, cache.value.dtype) for factor in layout.factors)
    position = [jnp.asarray(x, dtype) for x, dtype in zip(position, dtypes, strict=True)]
    pairs = zip(position, layout.constrain(cache.coordinates)[0], strict=True)
    # Two programs may round the map from coordinates to a position differently.
    tolerance = 16 * jnp.finfo(cache.value.dtype).eps
    stayed = jnp.array([jnp.allclose(new, old, tolerance, 0) for new, old in pairs]).all()
    moved = layout.structure.unflatten(position)
    return jax.lax.cond(stayed, lambda: cache, lambda: target(layout.coordinates(moved))), stayed


def _num_steps(num_steps: Any) -> Any:
    return num_steps if is_traced(num_steps) else check_count("num_integration_steps", num_steps)


def _partition(layout: Layout, metric: Any, point: Point) -> Partition:
    scales, tables = read_metric(layout, metric, point.value.dtype)
    return partition(scales, tables, (0,) * len(tables))


def _kernel(target: Target, step_size: Any, metric: Any, transition: Callable[..., Any]) -> Kernel:
    check_positive("step_size", step_size)
    layout = target.layout
    read_metric(layout, metric, float_dtype())

    def init(position: Tree, rng_key: Array | None = None) -> State:
        return state_at(layout, _start(target, position))

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        point = _current(target, state)[0]
        key, size = check_key(rng_key), jnp.asarray(step_size, point.value.dtype)
        point, info = transition(key, point, target, _partition(layout, metric, point), size)
        return state_at(layout, point), info

    return Kernel(as_part_of_a_program(init), as_part_of_a_program(step))


def hmc(
    logdensity_fn: LogDensity,
    manifold: Tree,
    step_size: Any,
    num_integration_steps: Any,
    *,
    metric: Any = None,
    jitter: Any = 0.0,
    inequalities: Callable[[Tree], Tree] | None = None,
) -> Kernel:
    """Geodesic Hamiltonian Monte Carlo with trajectories of a fixed length.

    A kernel has pure `init(position, rng_key=None)` and `step(rng_key, state) -> (state, info)`. A
    state has `position` and `logdensity`. An info has `acceptance_rate`, `is_accepted`,
    `is_divergent`, `is_failed`, `is_outside`, `energy`, `energy_error`, `num_integration_steps` and
    `tree_depth`.

    Args:
        logdensity_fn: Maps a position to one number.
        manifold: As for `sample`.
        step_size: The time of one step.
        num_integration_steps: The steps of a trajectory.
        metric: None for the original algorithm, one that `warmup` fitted, or a mass matrix for each
            parameter, which gives the dense metric.
        jitter: Each trajectory's step is uniform within this share of `step_size`. Without it, a
            direction whose period fits the trajectory mixes slowly.
        inequalities: As for `sample`, of the position alone.

    >>> kernel = gmc.hmc(lambda x: 10 * x[2], gmc.Sphere(3), 0.1, 5)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init([0, 0, 1]))
    """
    num_steps = _num_steps(num_integration_steps)
    target = Target.of(logdensity_fn, Layout.of(manifold), inequalities)
    check_positive("jitter", jitter, allow_zero=True)
    jitter = jitter if is_traced(jitter) else float(np.asarray(jitter))
    if not is_traced(jitter) and jitter >= 1:
        raise ValueError(
            f"jitter is a share of step_size, so it must be under 1, but it is {jitter}."
        )

    def transition(key: Array, point: Point, target: Target, own: Partition, size: Array) -> Any:
        if is_traced(jitter) or jitter:
            key, jitter_key = jax.random.split(key)
            size *= jax.random.uniform(jitter_key, (), size.dtype, 1 - jitter, 1 + jitter)
        return hmc_transition(key, point, target, own, size, num_steps)

    return _kernel(target, step_size, metric, transition)


def nuts(
    logdensity_fn: LogDensity,
    manifold: Tree,
    step_size: Any,
    *,
    metric: Any = None,
    max_tree_depth: int = 10,
    inequalities: Callable[[Tree], Tree] | None = None,
) -> Kernel:
    """The multinomial No-U-Turn sampler, as a kernel like `hmc`.

    Args:
        logdensity_fn: Maps a position to one number.
        manifold: As for `sample`.
        step_size: The time of one step.
        metric: As for `hmc`.
        max_tree_depth: A trajectory doubles at most this often.
        inequalities: As for `hmc`.

    >>> kernel = gmc.nuts(lambda x: 10 * x[2], gmc.Sphere(3), 0.1)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init([0, 0, 1]))
    """
    depth = min(check_count("max_tree_depth", max_tree_depth), _DEEPEST_TREE)
    target = Target.of(logdensity_fn, Layout.of(manifold), inequalities)
    return _kernel(target, step_size, metric, functools.partial(nuts_transition, max_depth=depth))


def holbrook(
    logdensity_fn: LogDensity,
    manifold: Tree,
    step_size: Any,
    num_integration_steps: Any,
    mass_matrix: Any,
    *,
    algorithm: int = 2,
    as_printed: bool = False,
) -> Kernel:
    """Algorithm 1 or 2 of Holbrook (2018), on spheres and frames, as a kernel like `hmc`.

    Args:
        logdensity_fn: Maps a position to one number.
        manifold: As for `sample`.
        step_size: The time of one step.
        num_integration_steps: The steps of a trajectory.
        mass_matrix: A matrix or its diagonal, for a point flattened column by column. For a product
            it is a pytree of those, with None for the identity. Ordinary parameters get the usual
            mass matrix.
        algorithm: 1 or 2.
        as_printed: Algorithm 1 as printed samples π / Det(ΠMΠ); otherwise both are exact.

    >>> kernel = gmc.holbrook(lambda x: 10 * x[2], gmc.Sphere(3), 0.1, 5, [1, 4, 16])
    >>> state, info = kernel.step(jax.random.key(0), kernel.init([0, 0, 1]))
    """
    check_choice("algorithm", algorithm, (1, 2))
    layout = Layout.of(manifold)
    masses = read_masses(layout, mass_matrix, semidefinite=True)
    if as_printed and algorithm == 1:
        warnings.warn(
            "Algorithm 1 as printed is biased: it samples π(x) / Det(ΠMΠ), not π(x). "
            "Leave as_printed=False for exact draws.",
            stacklevel=2,
        )
    metric = holbrook_metric(layout, masses, algorithm, bool(as_printed))
    kernel = hmc(logdensity_fn, manifold, step_size, num_integration_steps, metric=metric)

    def init(position: Tree, rng_key: Array | None = None) -> State:
        state = kernel.init(position)
        check_tangent_rank(layout, masses, state.cache.coordinates)
        return state

    return Kernel(init, kernel.step)


def langevin(
    logdensity_fn: LogDensity,
    manifold: Tree,
    step_size: Any,
    friction: Any,
    *,
    metric: Any = None,
    inequalities: Callable[[Tree], Tree] | None = None,
) -> Kernel:
    """Metropolis-adjusted geodesic Langevin dynamics, as a kernel of one gradient a step.

    Args:
        logdensity_fn: Maps a position to one number.
        manifold: As for `sample`.
        step_size: The time of one step.
        friction: Each step keeps exp(−step_size · friction) of the momentum.
        metric: As for `hmc`.
        inequalities: As for `hmc`.

    >>> kernel = gmc.langevin(lambda x: 10 * x[2], gmc.Sphere(3), 0.1, 1.0)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init([0, 0, 1]))
    """
    check_positive("step_size", step_size)
    check_positive("friction", friction, allow_zero=True)
    layout = Layout.of(manifold)
    target = Target.of(logdensity_fn, layout, inequalities)
    read_metric(layout, metric, float_dtype())

    def init(position: Tree, rng_key: Array | None = None) -> State:
        point = _start(target, position)
        return state_at(layout, point, at_rest(_partition(layout, metric, point), point))

    def step(rng_key: Array, state: State) -> tuple[State, Info]:
        (point, stayed), dtype = _current(target, state), state.cache.value.dtype
        own = _partition(layout, metric, point)
        momentum = at_rest(own, point) if state.momentum is None else state.momentum
        # A chain at rest has not begun, and draws all of its momentum.
        is_moving = jnp.array([leaf.any() for leaf in jax.tree.leaves(momentum)]).any()
        size = jnp.asarray(step_size, dtype)
        keep = jnp.where(is_moving & stayed, jnp.exp(-size * jnp.asarray(friction, dtype)), 0)
        key = check_key(rng_key)
        moved, momentum, info = langevin_step(key, point, momentum, target, own, size, keep)
        return state_at(layout, moved, momentum), info

    return Kernel(as_part_of_a_program(init), as_part_of_a_program(step))


def open_kernel(kernel: Callable[..., Kernel], manifold: Tree, **fixed: Any) -> OpenKernel:
    """The form of a kernel that takes the density at every call. A step costs one more gradient.

    Args:
        kernel: `hmc`, `nuts`, `langevin` or `holbrook`.
        manifold: As for `sample`.
        **fixed: The kernel's parameters, by name. The others go to `step`.

    >>> move = gmc.open_kernel(gmc.hmc, gmc.Sphere(3), step_size=0.1, num_integration_steps=5)
    >>> state = move.init([0, 0, 1], lambda x: x[2])
    >>> state, info = move.step(jax.random.key(0), state, lambda x: 10 * x[2])
    """
    layout = Layout.of(manifold)

    def init(position: Tree, logdensity_fn: LogDensity) -> State:
        point = _start(Target.of(logdensity_fn, layout), position)
        if kernel is not langevin:
            return state_at(layout, point)
        return state_at(
            layout, point, at_rest(_partition(layout, fixed.get("metric"), point), point)
        )

    def step(
        rng_key: Array, state: State, logdensity_fn: LogDensity, **parameters: Any
    ) -> tuple[State, Info]:
        point = Target.of(logdensity_fn, layout)(layout.coordinates(state.position))
        momentum = state.momentum
        if momentum is not None:
            # A momentum belongs to its point, so a chain that was moved starts from rest.
            pairs = zip(
                *map(jax.tree.leaves, (state.position, layout.position(state.cache.coordinates))),
                strict=True,
            )
            stayed = jnp.array([jnp.allclose(new, old) for new, old in pairs]).all()
            momentum = jax.tree.map(lambda part: jnp.where(stayed, part, 0), momentum)
        closed = kernel(logdensity_fn, manifold, **{**fixed, **parameters})
        return closed.step(rng_key, state_at(layout, point, momentum))

    return OpenKernel(as_part_of_a_program(init), as_part_of_a_program(step))
