import os

import jax
import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
if jax.__version_info__ < (0, 11):
    # This halves the time to compile. test_traced.py and the newer JAX run without it.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that gets an entry for every program that XLA compiles."""
    seen = []

    def listener(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture
def accelerator(monkeypatch):
    """The programs that a GPU gets, though they run on the CPU."""
    monkeypatch.setattr("gmc_jax.common.xla.on_cpu", lambda: False)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(params=["cpu", "accelerator"])
def either_device(request):
    if request.param == "accelerator":
        request.getfixturevalue("accelerator")
