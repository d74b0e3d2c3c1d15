"""`sample` under a trace, and the loop that an accelerator gets."""

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import gmc_jax as gmc
from gmc_jax.common import xla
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
        from benchmarks.models.data_sets import KINDS
        *model, data = KINDS["a rigid fit"][:3]
        run = jax.jit(lambda key: gmc.sample(key, *model, args=(data(1)[0],)))
        for key in jax.random.split(jax.random.key(0), 8):
            result = run(key)
            assert not result.untrusted() and result.stats["n_steps"].mean() < 10
    """
    run_python(code, XLA_FLAGS="")


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator", "float32")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_loop_of_an_accelerator_is_right(wrap):
    result = wrap(lambda key: gmc.sample(key, coupled, COUPLED))(KEY)
    assert result.metric == {"x": "joint", "y": "joint"}
    assert_is_coupled(result.draws)


@pytest.mark.slow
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


def tiny_sample(key):
    return gmc.sample(key, vmf, gmc.Sphere(3), metric="unit", num_warmup=0).draws


def one_step(key):
    kernel = gmc.hmc(vmf, gmc.Sphere(3), 0.1, 2)
    return kernel.step(key, kernel.init(jnp.eye(3)[0]))[0].position


@pytest.mark.parametrize(
    "call",
    [
        tiny_sample,
        one_step,
        lambda key: gmc.optimize(key, vmf, gmc.Sphere(3), num_starts=1),
        lambda key: gmc.warmup(key, vmf, gmc.Sphere(3), jnp.eye(3)[0], metric="unit")[0].position,
    ],
)
def test_every_traced_call_tells_of_a_faulty_compiler(call, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "0.10.2")
    assert "jaxlib!=0.10.2" in listen(jax.eval_shape, lambda key: call(key), KEY)[1]["compiler"]


@pytest.mark.parametrize(
    ("version", "flags"),
    [("0.10.1", ""), ("0.10.2", "--xla_cpu_experimental_ynn_fusion_type=individual_dot")],
)
def test_a_sound_compiler_draws_no_warning(version, flags, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", version)
    monkeypatch.setenv("XLA_FLAGS", flags)
    assert not listen(jax.eval_shape, lambda key: tiny_sample(key), KEY)[1]


@pytest.mark.quick
def test_sums_are_right_under_the_users_jit(float32):
    def density(matrix, y):
        return -(((y * (matrix * y[:, None]).sum(-1)).sum(-1) - 1) ** 2).sum() / len(y)

    def run(key, y):
        options = {"metric": "unit", "num_warmup": 0, "num_samples": 2}
        return gmc.sample(key, density, gmc.Euclidean((3, 3)), args=(y,), **options)

    rows = np.random.default_rng(0).normal(size=(12_000, 3))
    result = jax.jit(run)(KEY, rows)
    exact = [density(np.asarray(x, float), rows) for x in result.draws[:, -1]]
    np.testing.assert_allclose(result.stats["lp"][:, -1], exact, 1e-3)
