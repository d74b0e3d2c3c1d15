"""Checks of scalar arguments, shared by every entry point."""

import functools
import importlib
import operator
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.common.meshes import gathered, on_one_device, under_any_mesh
from gmc_jax.common.trees import is_traced
from gmc_jax.common.xla import full_precision

P = ParamSpec("P")
R = TypeVar("R")


def with_plain_settings(function: Callable[P, R]) -> Callable[P, R]:
    """For what compiles programs of its own."""
    return as_part_of_a_program(on_one_device()(function))


def as_part_of_a_program(function: Callable[P, R]) -> Callable[P, R]:
    """With full precision, and without JAX's aids to debugging, which would stop at a NaN."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> R:
        with (
            full_precision(),
            jax.disable_jit(False),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            return under_any_mesh(function, *arguments, **options)

    return wrapped


def float_dtype() -> np.dtype:
    """float32 or float64, as JAX is set."""
    return jax.dtypes.canonicalize_dtype(float)


def as_complex_array(value: Any) -> jax.Array:
    """Floating input keeps its precision."""
    array = jnp.asarray(value)
    return array.astype(jnp.result_type(array, 1j))


def as_float(value: Any, name: str) -> jax.Array:
    """An array of floats; floating input keeps its precision."""
    if isinstance(value, np.ndarray) and not value.dtype.isnative:
        value = value.astype(value.dtype.newbyteorder("="))
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but it is complex.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def unmasked(value: Any, dtype: Any = float) -> Any:
    """An array with NaN for each masked entry. It is NumPy's, unless the value is traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype)
    return np.asarray(np.ma.filled(np.ma.asarray(value, dtype), np.nan))


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None:
        raise TypeError(f"{name} must be a whole number, but it is {value!r}.")
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {count}.")
    return count


def check_frame_sizes(space: str, n: Any, p: Any, least_n: int = 1) -> dict[str, int]:
    n, p = check_count(f"n in {space}(n, p)", n, least_n), check_count(f"p in {space}(n, p)", p)
    if p > n:
        raise ValueError(
            f"{space}(n, p) needs p <= n, since at most {n} columns of length {n} are "
            f"orthonormal, but p is {p}. Did you mean {space}({p}, {n})?"
        )
    return {"n": n, "p": p}


def check_shape(name: str, shape: Any) -> tuple[int, ...]:
    """Read 3, (3,), (3, 2) and ((3, 2),) alike."""
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if len(sizes) == 1 and isinstance(sizes[0], tuple | list):
        sizes = tuple(sizes[0])
    return tuple(check_count(f"Each size of {name}", size) for size in sizes)


def check_positive(name: str, value: Any, *, allow_zero: bool = False) -> None:
    """A traced value passes: it cannot be inspected."""
    if is_traced(value):
        return
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one real number, but it is {value!r}.")
    if not np.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        wanted = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, but it is {value}.")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but it is {value!r}.")
    return bool(value)


def check_interval(interval: float) -> None:
    if not 0 < interval < 1:
        raise ValueError(f"interval must be between 0 and 1, but it is {interval}.")


def check_choice(name: str, value: Any, known: Collection[Any]) -> None:
    if not isinstance(value, str | int) or value not in known:
        choices = ", ".join(map(repr, known))
        raise ValueError(f"Unknown {name} {value!r}; the known ones are {choices}.")


def check_key(rng_key: Any) -> jax.Array:
    """One typed key, from either of JAX's spellings."""
    dtype, shape = getattr(rng_key, "dtype", None), getattr(rng_key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return gathered(rng_key)
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(gathered(rng_key))
    came = f"an array of shape {shape}" if shape else repr(rng_key)
    raise TypeError(f"rng_key must be one key, such as jax.random.key(0), but it is {came}.")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the extra '{extra}': "
            f"install gmc_jax[{extra}], with pip install '.[{extra}]' in a clone."
        ) from error
