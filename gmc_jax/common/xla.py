"""All that depends on the version of JAX: XLA's options, its known fault, and private settings.

The options apply to our own programs, and change no setting of the user's.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.backend
import jax.numpy as jnp
import jaxlib
import numpy as np

from gmc_jax.common.doubts import Doubt
from gmc_jax.common.machine import num_cores
from gmc_jax.common.trees import Tree, is_traced

# The CPU library that takes over sums is slower than XLA's own code on ours, and in jaxlib 0.10.2
# it can give wrong numbers. It keeps the matrix products.
_LIBRARY, _FAULTY_JAXLIB = "xla_cpu_experimental_ynn_fusion_type", "0.10.2"
SAFE = {_LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


def cpu_options(*, is_thorough: bool, optimises: bool, plain_sums: bool) -> dict[str, Any]:
    # Each part of a split program repeats the compiler's set-up, so each core gets one.
    options: dict[str, Any] = SAFE | {"xla_cpu_parallel_codegen_split_count": num_cores()}
    if not is_thorough:
        # The newer code generator takes twice as long, and LLVM's higher levels half as long again.
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_backend_optimization_level"] = int(optimises)
    return options | ({"xla_disable_hlo_passes": "tree_reduction_rewriter"} if plain_sums else {})


def gpu_options(*, is_thorough: bool) -> dict[str, Any]:
    """Tuning a Triton kernel for each small product is most of the time to compile.

    Loops stay out of CUDA graphs: with WHILE among those, an H100 gave wrong draws on JAX 0.11.2.
    """
    return {} if is_thorough else {"xla_gpu_enable_triton_gemm": False}


def traced_doubts() -> tuple[Doubt, ...]:
    """Inside the user's program, where `SAFE` cannot be set."""
    is_faulty = jaxlib.__version__ == _FAULTY_JAXLIB and has_cpu_compiler()
    if not is_faulty or _LIBRARY in os.environ.get("XLA_FLAGS", ""):
        return ()
    text = (
        f"Under jit or vmap, jaxlib {_FAULTY_JAXLIB} can get sums wrong on a CPU, and the draws "
        f"with them. Install another release: pip install 'jax!={_FAULTY_JAXLIB}' "
        f"'jaxlib!={_FAULTY_JAXLIB}'."
    )
    return (Doubt("compiler", text),)


def has_host_backend() -> bool:
    """JAX_PLATFORMS may leave it out."""
    return "cpu" in jax.extend.backend.backends()


def computed_once(reals: Any) -> Any:
    """XLA copies a computation into each kernel that reads it, unless it ends in a division.

    So this divides by ones that the compiler cannot see through.
    """
    return reals / jax.lax.optimization_barrier(jnp.where(reals > 0, 1, jnp.ones_like(reals)))


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Accelerators round float32 products unless told not to. A choice of the user's stays."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def on_cpu() -> bool:
    """Which variant of a program to make. Elsewhere a conditional may cost a round trip to the
    host, and wide batches are cheap. Tests replace this, to run that variant on a CPU.
    """
    return has_cpu_compiler()


def has_cpu_compiler() -> bool:
    return home_device().platform == "cpu"


def to_host_device(tree: Tree) -> Tree:
    """JAX arrays in the host's memory, free to go to any device that computes with them."""
    is_at_hand = not has_cpu_compiler() and has_host_backend()
    with jax.default_device(jax.local_devices(backend="cpu")[0] if is_at_hand else home_device()):
        return jax.tree.map(_as_jax, tree)


def _as_jax(array: Any) -> Any:
    """JAX would round float64 if it is set to float32."""
    is_kept = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if is_kept else array


def home_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_tracing(*inputs: Tree) -> bool:
    """Under `vmap` only the inputs tell; under `jit` every operation does."""
    return is_traced(inputs) or is_traced(jax.device_put(np.int32(0)))


def cached_however_quick() -> Any:
    """If the user has set JAX's compilation cache, our programs go there whatever they took."""
    from jax._src import config

    threshold = getattr(config, "persistent_cache_min_compile_time_secs", None)
    return threshold(0.0) if callable(threshold) else contextlib.nullcontext()


def tracks_variation() -> bool:
    """As `shard_map` does with `check_vma`."""
    from jax._src import config

    return config._check_vma.value


def tracking_variation(is_on: bool) -> Any:
    from jax._src import config

    return config._check_vma(is_on)


def varying_axes(array: Any) -> set[Any]:
    return set(jax.typeof(array).manual_axis_type.varying)


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        with cached_however_quick():
            jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def known(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA has. Each question costs a compilation."""
    if _are_known(*options.items()):
        return options
    return dict(option for option in options.items() if _are_known(option))


def safe_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """Only a program of its own can have options: inside the user's it is an ordinary `jit`."""
    nested = jax.jit(function, **settings)
    alone = functools.cache(lambda: jax.jit(function, compiler_options=known(SAFE), **settings))
    return full_precision()(lambda *given: (nested if is_tracing(given) else alone())(*given))
