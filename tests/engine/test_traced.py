"""`sample` under a trace, and the loop that an accelerator gets."""

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import gmc_jax as gmc
from gmc_jax.common import xla
from gmc_jax.runtime import jaxprs, programs
from tests.support import KEY, assert_mean, ignore_doubts, listen, run_python, vmf, vmf_mean

COUPLED = {"x": gmc.Sphere(3), "y": gmc.Euclidean(2)}


def coupled(p):
    return vmf(p["x"], 400) - 5e4 * jnp.sum((p["y"] - p["x"][:2]) ** 2)


def assert_is_coupled(draws):
    assert_mean(draws["y"] ** 2, vmf_mean(3, 400) / 400 + 1e-5)


@pytest.mark.slow
def test_a_batch_tells_which_run_is_in_trouble_and_the_others_are_unspoiled(float32):
    def run(key, gap):
        def density(x):
            return -((jnp.abs(x) - gap) ** 2) / 2

        start = np.array([-1.0, -1, 1, 1]) * gap
        result = gmc.sample(key, density, gmc.Euclidean(), initial_position=start)
        return result, result.diagnostics()

    batch, figures = jax.jit(jax.vmap(run))(jax.random.split(KEY, 3), np.array([0.0, 50, 0]))
    assert list(batch.untrusted()) == [1]
    assert (figures.r_hat > 1.05).tolist() == [False, True, False]
    assert (figures.ess > 400).tolist() == [True, False, True]
    assert figures.divergences.tolist() == [0, 0, 0]
    assert_mean(np.concatenate(batch.draws[::2]) ** 2, 1)


@pytest.mark.slow
def test_under_the_compilers_own_options_every_key_tunes_a_stiff_fit():
    code = """if True:
        import jax, numpy as np, gmc_jax as gmc
        from benchmarks.traced import BATCHED
        rows = np.random.default_rng(1).normal(size=(50, 3))
        run = jax.jit(lambda key: gmc.sample(key, *BATCHED["a rigid fit"], args=(rows,)))
        for key in jax.random.split(jax.random.key(0), 8):
            result = run(key)
            assert not result.untrusted() and result.stats["n_steps"].mean() < 10
    """
    run_python(code, XLA_FLAGS="")


def branches_in_trajectories(jaxpr, depth=0):
    """A trajectory is a loop inside the loop over transitions."""
    count = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        count += name == "cond" and depth > 1
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            count += branches_in_trajectories(inner, depth + (name in ("while", "scan")))
    return count


def watch_the_loop(monkeypatch):
    """The conditionals in each program that was traced, in order."""
    counts, start = [], programs.start_compiling

    def watched(function, *arguments, effort):
        jaxpr = jaxprs.trace(function, *arguments)[0]
        if any(e.primitive.name == "while" for e in jaxprs.equations(jaxpr)):
            counts.append(branches_in_trajectories(jaxpr))
            jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
        return start(function, *arguments, effort=effort)

    monkeypatch.setattr(programs, "start_compiling", watched)
    return counts


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator", "float32")
def test_an_accelerator_draws_with_no_conditional_in_a_trajectory(monkeypatch):
    counts = watch_the_loop(monkeypatch)
    result = gmc.sample(KEY, coupled, COUPLED)
    assert result.metric == {"x": "joint", "y": "joint"}
    assert counts[-1] == 0 < max(counts)
    assert_is_coupled(result.draws)


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator", "float32")
def test_that_loop_is_right_under_jit_too():
    assert_is_coupled(jax.jit(lambda key: gmc.sample(key, coupled, COUPLED))(KEY).draws)


@ignore_doubts
def test_every_program_of_the_sampler_turns_the_faulty_library_off(monkeypatch):
    options, jit = [], jax.jit

    def watched(function, **settings):
        if "compiler_options" in settings and function.__name__ == "flat":
            options.append(settings["compiler_options"])
        return jit(function, **settings)

    jax.clear_caches()
    monkeypatch.setattr(jax, "jit", watched)
    gmc.sample(KEY, vmf, gmc.Sphere(3), num_samples=10)
    assert len(options) > 1
    assert all(xla.known(xla.SAFE).items() <= each.items() for each in options)


@pytest.mark.parametrize(
    ("version", "rows", "flags", "warns"),
    [
        ("0.10.2", 20_001, "", True),
        ("0.10.2", 1000, "", False),
        ("0.12.1", 20_001, "", False),
        ("0.10.2", 20_001, "--xla_cpu_experimental_ynn_fusion_type=individual_dot", False),
    ],
)
def test_long_sums_under_a_faulty_compiler_are_told_of(version, rows, flags, warns, monkeypatch):
    def run(key, y):
        def density(x):
            return -jnp.sum((y - x) ** 2)

        return gmc.sample(key, density, gmc.Euclidean(), metric="unit", num_warmup=0).draws

    monkeypatch.setattr(jaxlib, "__version__", version)
    monkeypatch.setenv("XLA_FLAGS", flags)
    assert ("compiler" in listen(jax.eval_shape, run, KEY, np.ones(rows))[1]) == warns
