"""What the pictures share."""

from typing import Any

import numpy as np

from gmc_jax.common.checks import import_extra
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.results.result import Result

_MOST_POINTS = 4000
MOST_CHAINS = 10
MOST_PANELS = 12


def new_figure(width: float, height: float) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plots")
    return pyplot.figure(figsize=(width, height), layout="constrained")


def plain(text: Any) -> str:
    """Matplotlib would read a name between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def read_parameter(result: Result, name: str | None) -> Parameter:
    if not isinstance(result, Result):
        raise TypeError(f"A plot takes a Result, but got {type(result).__name__}.")
    parameters = result._parameters()
    if name is None and len(parameters) == 1:
        return next(iter(parameters.values()))
    if name not in parameters:
        raise ValueError(f"name must be one of {list(parameters)}, but it is {name!r}.")
    return parameters[name]


def with_shape(parameter: Parameter, shape: tuple[int, ...], plot: str) -> np.ndarray:
    own = parameter.draws.shape[2:]
    if own[-len(shape) :] != shape:
        raise ValueError(f"{plot} needs points of shape {shape}, but {parameter.name!r} has {own}.")
    return parameter.draws


def thinned(draws: np.ndarray) -> np.ndarray:
    draws = draws[:MOST_CHAINS]
    return draws[:, :: max(1, draws[..., 0].size // _MOST_POINTS)]
