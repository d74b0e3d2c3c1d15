"""Chains that start badly, and warm-ups that are cut short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t
from scipy import special

import gmc_jax as gmc
from gmc_jax.sampling import collect
from gmc_jax.sampling.options import NO_SEARCH
from tests.support import KEY, assert_mean, ess, ignore_doubts, listen, run_chains


def restarts(result):
    return sum(row.restarts for row in result.warmup)


def two_modes(x, log_share, width):
    other = log_share - jnp.sum((x - 30) ** 2) / (2 * width**2) - 2 * jnp.log(width)
    return jnp.logaddexp(-jnp.sum(x**2) / 2, other)


def from_both_modes(log_share, width):
    starts = np.array([[0, 0], [0, 0], [0, 0], [30.0, 30]])
    # Where there is no search, it is warm-up that finds the chain out.
    options = {"initial_position": starts, "args": (log_share, width), "modes": NO_SEARCH}
    return listen(gmc.sample, KEY, two_modes, gmc.Euclidean(2), **options)


@pytest.mark.slow
def test_a_chain_in_a_negligible_mode_starts_again(dtype):
    result, heard = from_both_modes(-40.0, 1.0)
    assert restarts(result) == 1
    assert not heard
    assert_mean(result.draws**2, 1)
    (depth,) = [depth for row in result.warmup for depth in row.dropped]
    assert 12 < depth <= 40
    assert f"by at least {depth:.3g}" in str(result.summary())


SHAPES = {
    "normal": norm.logpdf,
    "wide": lambda x: norm.logpdf(x, 0, 3),
    "heavy": lambda x: t.logpdf(x, 3),
    "skew": lambda x: x / 2 - jnp.exp(x) - special.gammaln(0.5),
    "flat": lambda x: -(x**4) - np.log(2 * special.gamma(1.25)),
    "kink": lambda x: -jnp.abs(x) - np.log(2),
}


def of_two_shapes(first, second, size, *, has_starts=True):
    """Each has half of the mass, which a normal law fitted to it puts far lower."""

    def density(x):
        one, other = (SHAPES[name](x[1:]).sum() for name in (first, second))
        return jnp.where(x[0] < 0, one, other) + norm.logpdf(jnp.abs(x[0]), 200)

    starts = np.outer([-200, 200, -200, 200], np.eye(1, size)) if has_starts else None
    options = {"initial_position": starts, "record": lambda x: x[:2]}
    return listen(gmc.sample, KEY, density, gmc.Euclidean(size), **options)


def test_modes_of_other_shapes_get_their_weights(float32):
    result, heard = of_two_shapes("flat", "wide", 20)
    assert not heard
    assert_mean(result.draws[..., 0] > 0, 0.5)


@pytest.mark.parametrize(
    ("first", "second", "size", "has_starts"),
    [
        ("skew", "normal", 100, False),
        pytest.param("skew", "normal", 100, True, marks=pytest.mark.slow),
        pytest.param("normal", "heavy", 400, True, marks=pytest.mark.slow),
        pytest.param("kink", "flat", 2000, True, marks=pytest.mark.slow),
    ],
)
def test_modes_that_no_chart_fits_keep_their_chains(first, second, size, has_starts, float32):
    result, heard = of_two_shapes(first, second, size, has_starts=has_starts)
    assert (result.draws[..., 0] > 0).mean() == 0.5
    assert "tempering" in heard["modes"]


def test_a_low_mode_that_is_wide_enough_to_matter_gets_its_weight():
    def density(x):
        wide = -jnp.sum((x - 3000) ** 2) / 2e4 - 10 * np.log(100)
        return jnp.logaddexp(-jnp.sum(x**2) / 2, wide)

    starts = np.array([0, 0, 0, 3000.0])[:, None] * np.ones(10)
    result = gmc.sample(KEY, density, gmc.Euclidean(10), initial_position=starts)
    assert_mean(result.draws[..., 0] > 1000, 0.5)


@pytest.mark.slow
def test_no_key_loses_a_chain_beyond_a_cliff():
    noise = np.random.default_rng(0).normal(0, 0.2, 201)

    def moving_average(p, y):
        errors = jax.lax.scan(lambda e, y: 2 * (y - p["weight"] * e,), 0.0, y)[1]
        return -jnp.sum((errors / p["sd"]) ** 2) / 2 - 200 * jnp.log(p["sd"]) - p["weight"] ** 2 / 8

    manifold, y = {"weight": gmc.Euclidean(), "sd": gmc.Positive()}, noise[1:] + 0.3 * noise[:-1]
    for key in jax.random.split(KEY, 8):
        result = gmc.sample(key, moving_average, manifold, args=(y,), num_samples=300)
        assert np.abs(result.draws["weight"].mean(1) - 0.3).max() < 0.15


@pytest.mark.slow
def test_early_steps_do_not_leap_to_absurd_values():
    seen = []

    def density(x):
        jax.debug.callback(lambda x: seen.append(np.abs(x).max()), x)
        return -1e4 * (jnp.exp(x) - 0.7) ** 2 - x**2 / 2

    gmc.sample(KEY, density, gmc.Euclidean(), num_samples=200)
    assert max(seen) < 30


def stiff(x):
    return -jnp.sum(((x - 3) / jnp.array([0.01, 0.1, 1])) ** 2) / 2


@pytest.mark.slow
@ignore_doubts
def test_a_warm_up_that_was_cut_goes_on_at_resume(tmp_path):
    options = {"num_warmup": 60_000, "num_samples": 10}
    cut, heard = listen(gmc.sample, KEY, stiff, gmc.Euclidean(3), max_seconds=1e-3, **options)
    assert "warm-up" in heard["deadline"]
    assert sum(row.transitions for row in cut.warmup) < 60_000
    cut.save(tmp_path / "cut.npz")
    whole = gmc.resume(gmc.load(tmp_path / "cut.npz"), stiff, num_samples=1000)
    assert sum(row.transitions for row in whole.warmup) == 60_000
    assert not whole.untrusted()
    assert_mean(whole.draws, 3)


def test_a_long_warm_up_is_checkpointed(tmp_path, monkeypatch):
    path, save = tmp_path / "run.npz", gmc.Result.save

    def save_and_die(result, *arguments):
        save(result, *arguments)
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr(collect, "_LONG_WARMUP", 0)
        patch.setattr(gmc.Result, "save", save_and_die)
        with pytest.raises(SystemExit):
            gmc.sample(KEY, stiff, gmc.Euclidean(3), checkpoint=path, checkpoint_seconds=1e-6)
    saved = gmc.load(path)
    assert saved.draws.shape == (4, 0, 3)
    assert_mean(gmc.resume(saved, stiff, num_samples=1000).draws, 3)


@pytest.mark.slow
def test_the_kernel_that_warmup_tunes_does_not_resonate():
    stiffness, sphere = np.append(0, np.geomspace(300, 1500, 29)), gmc.Sphere(30)

    def density(x):
        return -stiffness @ x**2

    state, parameters = gmc.warmup(KEY, density, sphere, np.eye(30)[0], kernel="hmc")
    assert isinstance(parameters["num_integration_steps"], int)
    draws = run_chains(gmc.hmc(density, sphere, **parameters), state.position, 1000)[0]
    assert ess(draws[..., 1:] ** 2) > 500
    # By parts along the turn from the first axis to each other, this has mean zero.
    own, other = draws[..., :1] ** 2, draws[..., 1:] ** 2
    assert_mean(own - other - 2 * stiffness[1:] * own * other, 0)
