"""Which inputs of a traced function its outcome, or a wall in it, depends on."""

from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

_COMPARISONS = ("lt", "le", "gt", "ge")
# They leave an infinity or a flag what it is, but for the sign.
_CARRIERS = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "pvary", "neg")
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint")
Inputs = frozenset[int]


class _Value(NamedTuple):
    inputs: Inputs = frozenset()
    edges: Inputs = (
        frozenset()
    )  # of a flag or an index: the inputs that it compares with the position
    infinity: int = 0  # its sign, if it is a constant infinity


def inputs_used(jaxpr: Any) -> Inputs:
    outputs = _Walk(frozenset()).through(jaxpr, _each_input(jaxpr))
    return frozenset().union(*(x.inputs for x in outputs))


def inputs_of_walls(jaxpr: Any, position: Inputs) -> Inputs:
    """Those that are compared with the `position` in order to give −inf on one side."""
    walk = _Walk(position)
    walk.through(jaxpr, _each_input(jaxpr))
    return walk.found - position


def _each_input(jaxpr: Any) -> list[_Value]:
    return [_Value(frozenset([k])) for k in range(len(jaxpr.invars))]


class _Walk:
    def __init__(self, position: Inputs) -> None:
        self._position, self.found = position, Inputs()

    def through(self, jaxpr: Any, given: list[_Value]) -> list[_Value]:
        known = dict(zip(jaxpr.invars[::-1], given[::-1], strict=False))

        def read(atom: Any) -> _Value:
            if not isinstance(atom, core.Literal):
                return known.get(atom, _Value())
            value = np.asarray(atom.val)
            is_infinite = value.dtype.kind == "f" and not value.ndim and np.isinf(value)
            return _Value(infinity=int(np.sign(value)) if is_infinite else 0)

        for equation in jaxpr.eqns:
            outputs = self._of(equation, [*map(read, equation.invars)])
            known.update(zip(equation.outvars, outputs, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _of(self, equation: Any, given: list[_Value]) -> list[_Value]:
        name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
        if name in _CALLS and len(inner) == 1:
            return self.through(inner[0], given)
        inputs = Inputs().union(*(x.inputs for x in given))
        edges = Inputs().union(*(x.edges for x in given))
        for each in inner:
            # In a loop or a branch, anything may come to depend on anything.
            loose = [x._replace(inputs=inputs) for x in given[-len(each.invars) :]]
            found = self.through(each, loose + [_Value(inputs)] * (len(each.invars) - len(loose)))
            self.found |= edges if name == "cond" and any(x.infinity < 0 for x in found) else set()
        if name == "log" or (name == "select_n" and any(x.infinity < 0 for x in given[1:])):
            self.found |= given[0].edges
        if name in _CARRIERS:
            return [given[0]._replace(infinity=given[0].infinity * (-1 if name == "neg" else 1))]
        edges = inputs if name in _COMPARISONS and inputs & self._position else edges
        kinds = (getattr(getattr(x.aval, "dtype", None), "kind", "f") for x in equation.outvars)
        return [_Value(inputs, edges if kind in "biu" else Inputs()) for kind in kinds]
