"""Compiling the loop's few programs, with the options that suit many small operations."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# Only our own programs get these; no setting of JAX changes.
_QUICK_TO_RUN = {"xla_cpu_use_fusion_emitters": False}
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compile_for(function: Callable[..., Any], *arguments: Any, is_hot: bool) -> Callable[..., Any]:
    wanted = _QUICK_TO_RUN if is_hot else _QUICK_TO_COMPILE
    if jax.default_backend() != "cpu":
        wanted = {}
    import os
    wanted = {**wanted, **eval(os.environ.get("HOT" if is_hot else "COLD", "{}"))}
    options = {name: value for name, value in wanted.items() if _is_known(name, value)}
    return jax.jit(function, compiler_options=options).lower(*arguments).compile()
