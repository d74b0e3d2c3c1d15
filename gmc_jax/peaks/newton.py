"""Newton's method on the manifold: it finds the bulk of a stiff target, and a first joint root."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from gmc_jax.common.anywhere import Numbers, choose, namespace, repeat_while
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.fence import leeway
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Coordinates

# The climb ends when a step gains less than this and the model is steady.
SMALL_GAIN = 0.1
# It also ends after this many steps in a row that find no better place.
_PATIENCE = 4
# A later iterate is the more accurate, so it is kept unless its log mass is lower by this.
_MASS_MARGIN = 2.0


class Method(Protocol):
    """A way to get a quadratic model of the log density.

    A model has `log_volume`, which is log det L, −inf if the fit failed and NaN if it is not
    known; `is_steady`, if another fit would change little; and `is_damped`, if it is not concave.
    """

    def fit(self, point: Any, last: Any) -> Any: ...

    def search(self, point: Any, model: Any) -> tuple[Any, Any]:
        """The highest point along the model's step, and the model with what that showed of it."""


class Peak(NamedTuple):
    point: Point
    root: Any
    gradients: Numbers = 0  # that a climb with a full Hessian took
    sparse: Any = None  # the Hessian and its factor, where it is sparse
    funnel: Any = None  # there, a root for a `Widening`, and that


class _Iterate(NamedTuple):
    now: tuple[Any, Any]
    kept: tuple[Any, Any]
    best_mass: Numbers
    steps: Numbers
    idle: Numbers


def newton(
    method: Method, start: Any, model: Any, max_steps: int, xp: Any
) -> tuple[Any, Any, Numbers]:
    """The iterate with the most mass by Laplace's formula, its model, and the number of steps.

    The highest iterate may be the tip of a funnel.
    """

    def pick(condition: Numbers, one: Any, other: Any) -> Any:
        # The host's models hold more than arrays.
        return (one if condition else other) if xp is np else choose(condition, one, other)

    def step(last: _Iterate) -> _Iterate:
        point, model = last.now[0], method.fit(*last.now)
        mass = point.value + model.log_volume
        is_kept = (mass != -np.inf) & ~(mass < last.best_mass - _MASS_MARGIN)
        there, model = method.search(point, model)
        gain = there.value - point.value
        idle = xp.where((gain > SMALL_GAIN / 10) & (is_kept | model.is_damped), 0, last.idle + 1)
        return _Iterate(
            (pick(gain > 0, there, point), model),
            pick(is_kept, (point, model), last.kept),
            xp.fmax(mass, last.best_mass),
            last.steps + 1,
            xp.where(model.is_steady & (xp.abs(gain) <= SMALL_GAIN), _PATIENCE, idle),
        )

    none, lowest = xp.zeros((), np.int32), xp.full((), -np.inf, start.value.dtype)
    end = repeat_while(
        lambda now: (now.steps < max_steps) & (now.idle < _PATIENCE),
        step,
        _Iterate((start, model), (start, model), lowest, none, none),
        xp,
    )
    return *end.kept, end.steps


def bolder(scales: Numbers) -> Numbers:
    """A Hessian corrects scales that are too wide, but over narrow ones it is only rounding."""
    xp = namespace(scales)
    return xp.fmin(10 * scales, xp.fmax(scales, 1))


def reach(generators: Generators, point: Coordinates, scales: Numbers, moves: Numbers) -> Numbers:
    """The share of each move that may be made: none may leap to absurd values."""
    xp, size = namespace(moves), generators.unbounded_size
    if not size:
        return xp.ones_like(moves[:, :1])
    room = leeway(point[-1], scales[-size:])
    return 1 / xp.maximum(xp.abs(moves[:, -size:] / room).max(1, keepdims=True), 1)
