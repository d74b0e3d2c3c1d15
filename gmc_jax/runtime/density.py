"""A user's functions as they are at this call: traced, with all their data held apart."""

import functools
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.common import jaxprs, xla
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.meshes import off_the_mesh
from gmc_jax.common.trees import Tree, node, static
from gmc_jax.distributions import marks
from gmc_jax.kernels.target import Target, differentiate
from gmc_jax.manifolds.base import point_dtype
from gmc_jax.manifolds.layout import Layout
from gmc_jax.runtime import inspection, thread_pool
from gmc_jax.runtime.args import check_args, is_scipy_sparse, masked_doubts, readings, unwrapped
from gmc_jax.runtime.fingerprint import Fingerprint
from gmc_jax.runtime.frames import frame_doubts
from gmc_jax.runtime.inequalities import Inequalities, trace_inequalities
from gmc_jax.runtime.stopwatch import compiling


class Data(NamedTuple):
    density_constants: list[Any]
    record_constants: list[Any]
    args: list[Any]
    wall_constants: list[Any]


@dataclass(frozen=True, eq=False)
class Code:
    """The density with its gradient, and `record`. It holds no data."""

    gradient: Any
    recorder: Any
    draw_shapes: Tree
    num_factors: int
    walls: Inequalities | None

    @functools.cached_property
    def key(self) -> Any:
        walls = [self.walls.jaxpr] if self.walls else []
        return Fingerprint(self.gradient, self.recorder, *walls), jax.tree.structure(
            self.draw_shapes
        )

    @functools.cached_property
    def _value_and_grad(self) -> Any:
        def evaluate(*arguments: Any) -> Any:
            return jaxprs.evaluate(self.gradient, *arguments)

        is_cpu = xla.on_cpu() and not self.gradient.effects
        in_turn = is_cpu and thread_pool.has_costly_factorisation(self.gradient)
        # Under jit it is traced once, however many loops hold it.
        return jax.jit(jax.custom_batching.sequential_vmap(evaluate) if in_turn else evaluate)

    def target(self, layout: Layout, data: Data) -> Target:
        def value_and_grad(position: Tree) -> tuple[jax.Array, Tree]:
            leaves = jax.tree.leaves(position)
            value, *slopes = self._value_and_grad(data.density_constants, *leaves, *data.args)
            if self.walls:
                value = jnp.where((margins_at(leaves) >= 0).all(), value, -jnp.inf)
            return value, slopes

        def margins_at(points: list[Any]) -> jax.Array:
            assert self.walls
            return jaxprs.evaluate(self.walls.jaxpr, data.wall_constants, *points, *data.args)[0]

        def margins(coordinates: Any) -> jax.Array:
            return margins_at(jax.tree.leaves(layout.moving_position(coordinates)))

        return Target(value_and_grad, layout, margins=margins if self.walls else None)

    def record(self, position: Tree, data: Data) -> Tree:
        leaves = jaxprs.evaluate(self.recorder, data.record_constants, *jax.tree.leaves(position))
        return jax.tree.unflatten(jax.tree.structure(self.draw_shapes), leaves)

    def sources(self) -> tuple[int | None, ...]:
        """For each leaf of a draw, the factor that `record` passes on unchanged, if any."""
        inputs = {
            id(variable): i for i, variable in enumerate(self.recorder.invars[-self.num_factors :])
        }
        return tuple(inputs.get(id(output)) for output in self.recorder.outvars)

    @property
    def has_equalities(self) -> bool:
        """Of a ready model that it calls."""
        return marks.has_equalities(self.gradient)

    @functools.cached_property
    def gradient_work(self) -> float:
        return jaxprs.work(self.gradient)

    @functools.cached_property
    def largest_array(self) -> int:
        return jaxprs.largest_array(self.gradient)

    @functools.cached_property
    def longest_sum(self) -> int:
        return max(map(jaxprs.longest_sum, (self.gradient, self.recorder)))


class Density(NamedTuple):
    code: Code
    data: Data
    doubts: tuple[Doubt, ...]
    trace_again: Callable[[], "Density"]  # under other settings of JAX
    args: Any  # as the user's functions get them

    @property
    def traced_doubts(self) -> tuple[Doubt, ...]:
        return self.doubts + xla.traced_doubts()


@compiling()
def trace_density(
    logdensity_fn: Callable[..., Any],
    layout: Layout,
    args: Any,
    record: Any = None,
    inequalities: Any = None,
) -> Density:
    if not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be a function, but it is {logdensity_fn!r}.")
    if not (record is None or callable(record)):
        raise TypeError(f"record must be a function of the position, but it is {record!r}.")

    record, inequalities = map(off_the_mesh, (record, inequalities))

    @off_the_mesh
    def gradient(position: Tree, args: Any) -> Any:
        return differentiate(lambda x: logdensity_fn(x, *unwrapped(args)))(position)

    errors: list[Exception] = []
    for read in readings(check_args(args)):
        try:
            jaxpr, constants, _ = jaxprs.trace(
                gradient, blank_position(layout), jax.tree.map(_shape, read)
            )
            break
        except Exception as error:
            errors.append(error)
    else:
        frames = traceback.walk_tb(errors[-1].__traceback__)
        if any(is_scipy_sparse(frame.f_globals.get("__name__", "")) for frame, _ in frames):
            errors[-1].add_note(
                "JAX cannot trace a SciPy sparse matrix. Pass it in args, where it becomes a BCOO."
            )
        raise errors[-1]

    def stored(position: Tree) -> Tree:
        return jax.tree.map(jnp.asarray, position if record is None else record(position))

    def retrace() -> Any:
        shapes = jax.tree.map(_shape, read)
        return jaxprs.trace(
            lambda x, args: logdensity_fn(x, *unwrapped(args)), blank_position(layout), shapes
        )

    recorder, record_constants, draw_shapes = jaxprs.trace(stored, blank_position(layout))
    leaves = [_as_traced(leaf) for leaf in jax.tree.leaves(read)]
    doubts = [*inspection.wrapped_integers(jaxpr, constants, read, retrace)]
    doubts += inspection.misused_laws(jaxpr, [*constants, *[None] * len(layout.factors), *leaves])
    doubts += frame_doubts(logdensity_fn, layout, check_args(args), read)
    doubts += masked_doubts(check_args(args))
    walls, wall_constants = None, list[Any]()
    if inequalities is not None:
        given = (blank_position(layout), jax.tree.map(_shape, read))
        walls, wall_constants = trace_inequalities(inequalities, *given)
    return Density(
        Code(jaxpr, recorder, draw_shapes, len(layout.factors), walls),
        Data(constants, record_constants, leaves, wall_constants),
        tuple(doubts),
        lambda: trace_density(logdensity_fn, layout, args, None, inequalities),
        unwrapped(read),
    )


def blank_position(layout: Layout) -> Tree:
    return layout.structure.unflatten(
        jax.ShapeDtypeStruct(tuple(f.shape), point_dtype(f, float_dtype())) for f in layout.factors
    )


def _shape(leaf: Any) -> Any:
    if not isinstance(leaf, np.ndarray):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))


def _as_traced(leaf: Any) -> Any:
    """A copy in the dtype that the trace gave it."""
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), order="C")


@node
class Walls:
    """The inequalities as a function of the position alone. As a pytree it can leave a `jit`."""

    code: Code = static()
    layout: Layout = static()
    data: Data

    @property
    def count(self) -> int:
        assert self.code.walls
        return sum(x.size for x in jax.tree.leaves(self.code.walls.shapes))

    def name(self, entry: int) -> str:
        assert self.code.walls
        return self.code.walls._name(entry)

    def __call__(self, position: Tree) -> jax.Array:
        assert self.code.walls
        given = (*self.layout.structure.flatten_up_to(position), *self.data.args)
        return jaxprs.evaluate(self.code.walls.jaxpr, self.data.wall_constants, *given)[0]
