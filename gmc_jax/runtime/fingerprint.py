"""Telling whether two traced computations are the same."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core

from gmc_jax.common import jaxprs

# What is traced here is never differentiated again, so of these only the function itself counts.
# Their rules have already left their mark, as operations, in the gradient's trace.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class Fingerprint:
    """Equal for equal operations, literals, types and nested programs. Inputs count by type."""

    def __init__(self, *traced: Any) -> None:
        self._parts = tuple(map(_of_jaxpr, traced))
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts


def _of_jaxpr(jaxpr: Any) -> tuple[Any, ...]:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> tuple[Any, ...]:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(atoms: Any) -> tuple[Any, ...]:
        return tuple(
            (x.aval, _of_array(x.val)) if isinstance(x, core.Literal) else numbers[x] for x in atoms
        )

    parts: list[Any] = [define(jaxpr.constvars), define(jaxpr.invars)]
    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        # JAX keeps one object for each context. If it ever does not, no two traces are equal.
        operation = (equation.primitive, _of_value(parameters), equation.ctx)
        parts.append((*operation, use(equation.invars), define(equation.outvars)))
    return (*parts, use(jaxpr.outvars))


def _of_array(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return object()
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        return array.dtype, _of_array(jax.random.key_data(array))
    array = np.asarray(array)
    return array.dtype, array.shape, array.tobytes()


def _of_value(value: Any) -> Any:
    if jaxprs.is_jaxpr(value):
        if value.constvars and not hasattr(value, "consts"):
            return object()
        return _of_jaxpr(value), tuple(map(_of_array, value.consts if value.constvars else ()))
    if isinstance(value, np.ndarray | jax.Array | float | complex):
        return _of_array(value)
    if isinstance(value, Mapping):
        return tuple((name, _of_value(part)) for name, part in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_of_value, value))
    try:
        hash(value)
    except TypeError:
        # What cannot be compared equals nothing.
        return object()
    return type(value), value
