"""What a GPU gets, read and run without one."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.devices.loops import globe, pulled, runner_after, warmed
from gmc_jax.common import jaxprs, xla
from gmc_jax.engine import runner
from gmc_jax.runtime import memory, programs
from tests.support import KEY, has_array, ignore_doubts, listen, run_python, vmf

pytestmark = pytest.mark.usefixtures("accelerator", "float32")
ROWS = np.random.default_rng(0).normal(size=(40, 3))


def for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def precisions(text):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    return {"HIGHEST, HIGHEST" in line for line in products}


def within_loops(jaxpr, depth=0):
    """Each operation, with the number of loops around it."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield name, depth
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from within_loops(inner, depth + (name in ("while", "scan")))


def assert_never_waits_in_a_step(result, model):
    run, state = runner_after(result, model, 64)
    function, examples = run.loop(state)
    with xla.full_precision():
        jaxpr, text = jaxprs.trace(function, *examples)[0], for_cuda(function, *examples)
    # The loops are over draws, transitions, retries and steps.
    assert ("cond", 3) not in set(within_loops(jaxpr))
    in_step = {name for name, depth in within_loops(jaxpr) if depth >= 4}
    assert in_step
    assert not in_step & {"cond", "while"}
    assert not re.search(r"custom_call @\w*(solver|callback)", text)
    assert False not in precisions(text)


@pytest.mark.parametrize(
    ("manifold", "metric"),
    [
        pytest.param(gmc.Stiefel(5, 2), "joint", marks=pytest.mark.quick),
        (gmc.SpecialUnitary(3), "frame"),
        (gmc.Power(gmc.SpecialOrthogonal(3), 4), "frame"),
    ],
    ids=str,
)
def test_a_step_has_no_branch_or_solver(manifold, metric):
    model = pulled(manifold)
    assert_never_waits_in_a_step(warmed(model, metric), model)


@pytest.mark.slow
def test_nor_has_a_step_with_a_sparse_root():
    model = globe(12, 25)
    result = warmed(model, "joint")
    assert has_array(result, "between")
    assert_never_waits_in_a_step(result, model)


@ignore_doubts
def test_all_of_the_users_code_has_full_precision(monkeypatch):
    texts, start = [], programs.start_compiling

    def watched(function, *arguments, effort):
        texts.append(for_cuda(function, *arguments))
        return start(function, *arguments, effort=effort)

    monkeypatch.setattr(programs, "start_compiling", watched)
    options = {"record": lambda x: ROWS @ x, "inequalities": lambda x: 9 + ROWS @ x}
    gmc.sample(
        KEY, lambda x: (ROWS @ x).sum(), gmc.Sphere(3), metric="frame", num_samples=8, **options
    )
    assert precisions("".join(texts)) == {True}


def test_a_precision_that_the_user_chose_stays():
    def run(key, precision):
        def density(x):
            return jnp.matmul(ROWS, x, precision=precision).sum()

        return gmc.sample(key, density, gmc.Sphere(3), metric="frame").draws

    assert precisions(for_cuda(lambda key: run(key, None), KEY)) == {True}
    assert False in precisions(for_cuda(lambda key: run(key, "bfloat16"), KEY))


def test_a_thin_frame_makes_no_square_array():
    text = for_cuda(jax.vmap(gmc.Stiefel(1000, 3).nearest), np.ones((7, 1000, 3), np.float32))
    assert "1000x3" in text
    assert "1000x1000" not in text


def test_a_loop_that_the_device_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(runner, "device_memory", lambda: 1000)
    with pytest.raises(ValueError, match="The steps of 4 chains"):
        gmc.sample(KEY, vmf, gmc.Sphere(3), metric="frame")


def test_compiler_options_follow_the_device(monkeypatch):
    assert xla.known(xla.SAFE).items() <= gmc.compiler_options().items()
    monkeypatch.setattr(xla, "has_cpu_compiler", lambda: False)
    assert gmc.compiler_options() == {"xla_gpu_enable_triton_gemm": False}


def test_a_device_that_reports_no_memory_is_taken_to_have_enough(monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 0})
    monkeypatch.setattr(memory, "home_device", lambda: card)
    assert gmc.sample(KEY, vmf, gmc.Sphere(3), metric="frame").draws.shape == (4, 1000, 3)


@pytest.mark.slow
def test_one_stuck_chain_in_a_hundred_is_seen_among_thousands():
    def two_modes(x):
        return jnp.logaddexp(300 * x[0], 300 * x[1])

    starts = np.eye(3)[1 * (np.arange(4096) % 100 == 99)]
    options = {"initial_position": starts, "num_chains": 4096, "num_samples": 64, "metric": "frame"}
    heard = listen(gmc.sample, KEY, two_modes, gmc.Sphere(3), modes=False, **options)[1]
    assert "Chains disagree on x" in "".join(heard.values())


@pytest.mark.slow
def test_the_benchmark_of_devices_runs():
    arguments = "--accelerator --chains 8 --draws 50 --cases vmf-3 --only exact race steps".split()  # noqa: SIM905
    arguments += ["--spaces", "30 directions", "--steps", "Sphere(3)", "--racers", "gmc_jax"]
    text = run_python("from benchmarks.devices.__main__ import main; main()", *arguments)
    assert re.search(r"30 directions .* right", text)
    for start in ("gmc_jax | 8 |", "Sphere(3) | 8 |", "of 32 chains |"):
        assert re.search(re.escape(start) + r" \d", text)
