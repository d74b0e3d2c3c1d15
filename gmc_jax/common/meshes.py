"""Being called under the user's mesh of devices.

Inside `shard_map`, JAX tracks the axes along which each value varies, and the state of every loop
must say so from its start. Our loops run with that tracking off. It stays on for the user's
density, whose gradient depends on it.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from gmc_jax.common import xla
from gmc_jax.common.trees import Tree, is_traced

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_PLACEMENTS = ("reshard", "sharding_constraint", "mesh_cast")
# Those along which the outcome of the call in hand varies.
_AXES = contextvars.ContextVar[set[Any] | None]("axes", default=None)
_LEFT = contextvars.ContextVar[Any]("mesh", default=None)


@contextlib.contextmanager
def on_one_device() -> Iterator[None]:
    """Outside `jit` our programs are compiled for one device, whatever mesh is set."""
    mesh = jax.sharding.get_abstract_mesh()
    is_left = not (mesh.empty or mesh.manual_axes or xla.is_tracing())
    with contextlib.ExitStack() as stack:
        if is_left:
            with jax.core.eval_context():  # or it could not be set under `grad`
                stack.enter_context(jax.set_mesh(None))
            stack.callback(_LEFT.reset, _LEFT.set(mesh))
        yield


def gathered(leaf: Any) -> Any:
    """On the host, if it is spread over devices and no program of the user's could keep it so."""
    return _fetched(leaf) if _is_spread(leaf) and not xla.is_tracing() else leaf


def _is_spread(leaf: Any) -> bool:
    return (
        isinstance(leaf, jax.Array)
        and not is_traced(leaf)
        and not jax.typeof(leaf).sharding.mesh.empty
    )


def _fetched(leaf: Any) -> Any:
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    bits = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
    return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf)) if is_key else bits  # type: ignore[arg-type]


def off_the_mesh(function: Any) -> Any:
    """A function of the user's, with the arrays that it closes over gathered on one device.

    It loses any custom derivatives, so a density must have been differentiated.
    """
    if (mesh := _LEFT.get()) is None or not callable(function):
        return function

    def plain(*given: Any) -> Tree:
        with jax.sharding.use_abstract_mesh(mesh):
            closed, shapes = jax.make_jaxpr(lambda: function(*given), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), _replayed(closed))

    return plain


def _replayed(closed: Any, *given: Any) -> list[Any]:
    """Its operations again, with no sharding."""
    constants = [_fetched(x) if _is_spread(x) else x for x in closed.consts]
    known = dict(
        zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*constants, *given], strict=True)
    )

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    def plain(name: str, value: Any) -> Any:
        if type(value) is tuple and name == "branches":
            return tuple(plain("", x) for x in value)
        if not hasattr(value, "in_avals"):
            return None if name.endswith("sharding") else value
        blanks = (
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in value.in_avals
        )
        return jax.make_jaxpr(lambda *x: _replayed(value, *x))(*blanks)

    for equation in closed.jaxpr.eqns:
        primitive, found = equation.primitive, [*map(read, equation.invars)]
        if primitive.name in _CALLS:
            found = _replayed(equation.params[_CALLS[primitive.name]], *found)
        elif primitive.name not in _PLACEMENTS:
            parameters = {name: plain(name, x) for name, x in equation.params.items()}
            found = primitive.bind(*found, **primitive.get_bind_params(parameters))
            found = found if primitive.multiple_results else [found]
        known.update(zip(equation.outvars, found, strict=True))
    return [*map(read, closed.jaxpr.outvars)]


def under_any_mesh(function: Callable[..., Tree], *arguments: Any, **options: Any) -> Tree:
    if not (jax.sharding.get_abstract_mesh().manual_axes and xla.tracks_variation()):
        return function(*arguments, **options)
    token = _AXES.set(axes := set[Any]())

    def read(given: Any) -> Any:
        if dataclasses.is_dataclass(given) and is_traced(vars(given)) and not is_traced(given):
            return dataclasses.replace(given, **by_name(vars(given)))  # type: ignore[type-var]
        axes.update(_varies_along(given))
        return _untracked(given) if is_traced(given) else given

    def by_name(given: dict[str, Any]) -> dict[str, Any]:
        """The density may sum over the devices that its data are spread on."""
        return {k: read(x) if k != "args" and is_traced(x) else x for k, x in given.items()}

    try:
        with xla.tracking_variation(False):
            outcome = function(*map(read, arguments), **by_name(options))
    finally:
        _AXES.reset(token)
    return _varying(outcome, axes)


def as_the_user_traces(
    differentiate: Callable[[Tree], Tree], function: Callable[[Tree], Any], position: Tree
) -> Tree:
    """`differentiate(position)`. The position varies as `function` does, or JAX would sum its
    gradients over the devices.
    """
    if (axes := _AXES.get()) is None:
        return differentiate(position)
    with xla.tracking_variation(True):
        axes |= (own := _varies_along(function(position)))
        found = differentiate(_varying(position, own))
    return _untracked(found)


def _untracked(tree: Tree) -> Tree:
    """While tracking is off, any operation drops what was tracked."""

    def plain(leaf: Any) -> Any:
        is_number = is_traced(leaf) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return jax.lax.select(True, leaf, leaf) if is_number else leaf

    return jax.tree.map(plain, tree)


def _varies_along(tree: Tree) -> set[Any]:
    return set().union(*map(xla.varying_axes, filter(is_traced, jax.tree.leaves(tree))))


def _varying(tree: Tree, axes: set[Any]) -> Tree:
    def cast(leaf: Any) -> Any:
        if not (isinstance(leaf, jax.Array) and (lacking := axes - xla.varying_axes(leaf))):
            return leaf
        return jax.lax.pcast(leaf, tuple(sorted(lacking)), to="varying")

    return jax.tree.map(cast, tree)
