import gc

import jax
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY, assert_mean, assert_same, ignore_doubts, vmf, vmf_mean

SPHERE = gmc.Sphere(3)


@pytest.mark.slow
def test_new_data_compiles_nothing_is_used_and_keeps_no_memory(compilations):
    def density(x, pull):
        return pull * x[2]

    def live_arrays():
        gc.collect()
        return len(jax.live_arrays())

    gmc.sample(KEY, density, SPHERE, args=(1.0,), metric="frame")
    compilations.clear()
    before = live_arrays()
    for pull in np.geomspace(2, 1000, 50).tolist():
        assert_mean(
            np.asarray(gmc.sample(KEY, density, SPHERE, args=(pull,), metric="frame").draws)[
                ..., 2
            ],
            vmf_mean(3, pull),
        )
    assert live_arrays() <= before
    assert not compilations


@ignore_doubts
@pytest.mark.quick
def test_thin_and_record_keep_part_of_the_same_chain():
    whole = gmc.sample(KEY, vmf, SPHERE, num_samples=300)
    thinned = gmc.sample(KEY, vmf, SPHERE, num_samples=100, thin=3)
    assert_same(thinned.draws, whole.draws[:, 2::3])
    assert thinned.stats["n_steps"].sum() == whole.stats["n_steps"].sum()
    np.testing.assert_allclose(whole.stats["lp"], 10 * whole.draws[..., 2])
    recorded = gmc.sample(KEY, vmf, SPHERE, num_samples=300, record=lambda x: {"up": x[2]})
    np.testing.assert_allclose(recorded.draws["up"], whole.draws[..., 2], atol=1e-6)


@ignore_doubts
def test_no_buffer_grows_with_what_is_not_kept():
    def program(**options):
        def run(key):
            return gmc.sample(
                key, vmf, gmc.Sphere(777), metric="frame", record=lambda x: x[0], **options
            )

        return jax.jit(run).lower(KEY).as_text()

    text = program(num_warmup=50_001, thin=1009, num_samples=13)
    assert "4x13xf64" in text
    assert not any(f"{size}x" in text for size in (50_001, 1009, 13 * 1009, "13x777"))


def test_progress_shows_only_when_asked_or_watched(capsys):
    gmc.sample(KEY, vmf, SPHERE)
    assert capsys.readouterr() == ("", "")
    gmc.sample(KEY, vmf, SPHERE, progress=True, num_warmup=1000)
    assert "2000/2000" in capsys.readouterr().err


@ignore_doubts
@pytest.mark.parametrize("num_warmup", [0, 1, 7, 30])
def test_the_shortest_runs_work(num_warmup):
    result = gmc.sample(KEY, vmf, SPHERE, num_warmup=num_warmup, num_samples=1)
    np.testing.assert_allclose(np.linalg.norm(result.draws, axis=-1), np.ones((4, 1)))
    assert "x[0]" in str(result.summary())


def test_a_power_compiles_to_a_program_of_the_size_of_one_sphere():
    def lines(count):
        manifold = gmc.Power(SPHERE, count)
        run = jax.jit(
            lambda key: gmc.sample(key, lambda x: x.sum(), manifold, metric="frame", num_samples=2)
        )
        return run.lower(KEY).as_text().count("\n")

    assert lines(10_000) < 1.1 * lines(2)


def test_a_given_warm_up_is_honoured_and_the_default_is_short():
    rows = gmc.sample(KEY, vmf, SPHERE, num_warmup=777).warmup
    assert sum(row.transitions for row in rows) == 777
    assert all(row.gradients >= 4 * row.transitions for row in rows)
    assert str(rows).split()[:3] == ["window", "transitions", "gradients"]
    assert sum(row.transitions for row in gmc.sample(KEY, vmf, SPHERE).warmup) <= 300


def test_the_diagnostics_of_another_run_compile_nothing(compilations):
    first, second = (gmc.sample(jax.random.key(k), vmf, SPHERE, metric="frame") for k in (0, 1))
    ess = float(first.diagnostics().ess)
    compilations.clear()
    assert float(second.diagnostics().ess) != ess
    assert not compilations
