"""Traced functions: their constants, their operations and the work that they take."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

_SLOW_OPERATIONS = frozenset(
    "exp log log1p expm1 logistic tanh erf erfc sin cos pow lgamma".split()  # noqa: SIM905
)
# Each factorisation takes under this many times n³ operations.
FACTORISATIONS = {"cholesky": 1, "triangular_solve": 2, "lu": 2, "geqrf": 4}
FACTORISATIONS |= {"householder_product": 4, "qr": 8, "eigh": 20, "svd": 40, "eig": 40}
# The work of an entry, in additions.
_SLOW_WORK, _PLAIN_WORK = 8.0, 0.5


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any], Any]:
    """The jaxpr as of now, copies of its constants, and the shapes of its outcome.

    The jaxpr holds no constant: they are its first inputs.
    """
    # JAX remembers the trace of a function that it has seen, so it is given a new one.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    # While JAX's view of a NumPy array lives, the array keeps its precision in any later trace.
    constants = [
        value if isinstance(value, jax.Array) else np.array(value, variable.aval.dtype)
        for value, variable in zip(closed.consts, closed.constvars, strict=True)
    ]
    inputs, names = [*closed.constvars, *closed.invars], closed.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr([], inputs, closed.outvars, closed.eqns, closed.effects, names)
    return jaxpr, constants, shapes


def evaluate(jaxpr: Any, constants: Any, *arguments: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *constants, *arguments)


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def held_values(jaxpr: Any) -> Iterator[Any]:
    """Its literals, and the constants of the programs inside it."""
    for equation in equations(jaxpr):
        yield from (x.val for x in equation.invars if isinstance(x, core.Literal))
        for inner in filter(is_jaxpr, jax.tree.leaves(list(equation.params.values()))):
            yield from inner.consts if hasattr(inner, "consts") else ()


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, at every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def labels(jaxpr: Any) -> list[str]:
    """That `checkpoint_name` has left."""
    return [e.params["name"] for e in equations(jaxpr) if e.primitive.name == "name"]


def labelled(
    jaxpr: Any, inputs: list[Any], is_wanted: Callable[[str], bool]
) -> Iterator[tuple[str, Any]]:
    """The values with such labels that need no input that is None. Nothing else is computed."""
    for label, value in _lazily_labelled(jaxpr, [None if x is None else _later(x) for x in inputs]):
        if is_wanted(label):
            yield label, value()


def _later(value: Any) -> Callable[[], Any]:
    return lambda: value


def _lazily_labelled(jaxpr: Any, inputs: list[Any]) -> Iterator[tuple[str, Any]]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    for equation in jaxpr.eqns:
        given: list[Any] = [
            _later(x.val) if isinstance(x, core.Literal) else known.get(x) for x in equation.invars
        ]
        if equation.primitive.name == "name" and given[0]:
            yield equation.params["name"], given[0]
        elif equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            yield from _lazily_labelled(inner, [*map(_later, inner.consts), *given])
        if all(given) and not equation.effects:
            outputs = functools.cache(functools.partial(_compute, equation, given))
            for i, variable in enumerate(equation.outvars):
                known[variable] = lambda outputs=outputs, i=i: outputs()[i]


def _compute(equation: Any, given: list[Any]) -> list[Any]:
    if equation.primitive.name == "name":
        return [given[0]()]
    with jax.ensure_compile_time_eval():
        arguments = [value() for value in given]
        if inner := equation.params.get("call_jaxpr"):
            return core.jaxpr_as_fun(inner)(*arguments)
        outcome = equation.primitive.bind(*arguments, **equation.params)
    return outcome if equation.primitive.multiple_results else [outcome]


def largest_array(jaxpr: Any) -> int:
    """The entries of the largest array that it computes."""
    return max((_size(v) for e in equations(jaxpr) for v in e.outvars), default=1)


def longest_sum(jaxpr: Any) -> int:
    """The most terms that it adds into one number, outside matrix products."""
    sums = (e for e in equations(jaxpr) if e.primitive.name.startswith("reduce"))
    return max((_size(e.invars[0]) // max(_size(e.outvars[0]), 1) for e in sums), default=1)


def work(jaxpr: Any) -> float:
    """A rough count of the arithmetic, about one unit for each addition."""
    return sum(map(_work, jaxpr.eqns))


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _work(equation: Any) -> float:
    name, size = equation.primitive.name, max(map(_size, equation.outvars), default=0)
    if inner := list(core.jaxprs_in_params(equation.params)):
        return sum(map(work, inner)) * (equation.params["length"] if name == "scan" else 1)
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return size * math.prod(equation.invars[0].aval.shape[axis] for axis in contracted) / 2
    if name in FACTORISATIONS:
        return size * equation.invars[0].aval.shape[-1]
    return size * (_SLOW_WORK if name in _SLOW_OPERATIONS else _PLAIN_WORK)
