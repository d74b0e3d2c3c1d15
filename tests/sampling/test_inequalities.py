"""Bouncing off walls, against rejection sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import (
    KEY,
    assert_mean,
    assert_same,
    ellipsoid,
    ess,
    haar_frames,
    importance,
    listen,
)

slow = pytest.mark.slow
# Of the mean of a walk of 2,000 steps of sd 0.1.
WALK_SD = np.linalg.norm(np.arange(1, 2001)) / 20_000


def moments(points):
    flat = np.asarray(points).reshape(*np.shape(points)[:-1], -1)
    return np.concatenate([flat, flat**2], -1)


def orthant(n):
    """A density on the positive part of a sphere, and its exact moments."""
    pull, points = np.sqrt(n) * np.linspace(-1, 1, n), np.abs(haar_frames(n, 1, 300_000)[..., 0])
    return lambda x, *_: pull @ x, importance(moments(points), points @ pull)


def whitener(ratio):
    """Of ten normal numbers, whose widest direction is `ratio` times their narrowest."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    return np.geomspace(1, ratio, 10)[:, None] * axes


def stiff_run(key):
    def whitened(x):
        return whitener(1e4) @ x

    options = {"inequalities": lambda x: whitened(x)[:2], "record": whitened, "thin": 1}
    return gmc.sample(key, lambda x: -jnp.sum(whitened(x) ** 2) / 2, gmc.Euclidean(10), **options)


def check_stiff(result):
    assert_mean(moments(result.draws), np.repeat([np.sqrt(2 / np.pi), 0, 1], [2, 8, 10]))
    assert result.stats["n_steps"].mean() < 10


@pytest.mark.parametrize(("n", "aim"), [(5, 30), pytest.param(20, 5, marks=slow)])
def test_the_corners_of_an_orthant(n, aim, float32):
    density, exact = orthant(n)
    result = gmc.sample(KEY, density, gmc.Sphere(n), inequalities=lambda x: x, num_samples=4000)
    assert result.draws.min() >= 0
    assert_mean(moments(result.draws), *exact)
    assert 1000 * ess(result.draws) / result.stats["n_steps"].sum() > aim


@slow
@pytest.mark.parametrize(
    "options",
    [{"metric": x} for x in ("unit", "dense", "joint")]
    + [{"kernel": "nuts"}, {"kernel": "langevin"}, {"tempering": 3}],
    ids=str,
)
def test_every_metric_and_kernel_is_exact(options, float32):
    density, exact = orthant(3)
    options = {"inequalities": lambda x: x, "num_samples": 6000, **options}
    assert_mean(moments(gmc.sample(KEY, density, gmc.Sphere(3), **options).draws), *exact)


@pytest.mark.slow
def test_a_curved_wall_with_nan_beyond_it_and_a_scale_beside_a_rotation(float32):
    def density(p):
        return jnp.where(walls(p)["disc"] >= 0, 0, jnp.nan) * p["x"][0] + p["x"][0] - p["s"]

    def walls(p):
        return {"disc": 1 - p["x"] @ p["x"], "signs": p["q"][0], "tie": p["s"] - p["q"][1, 1]}

    space = {"x": gmc.Euclidean(2), "s": gmc.Positive(), "q": gmc.SpecialOrthogonal(3)}
    draws = gmc.sample(KEY, density, space, inequalities=walls, num_samples=4000).draws
    rng, q = np.random.default_rng(0), haar_frames(3, 3, 600_000)
    q *= np.linalg.det(q)[:, None, None]
    x, s = rng.uniform(-1, 1, (len(q), 2)), rng.exponential(size=(len(q), 1))
    is_inside = ((x**2).sum(1) < 1) & (q[:, 0] > 0).all(1) & (s[:, 0] > q[:, 1, 1])
    exact = importance(moments(np.c_[x, s, q[:, 1]][is_inside]), x[is_inside, 0])
    found = np.concatenate([draws["x"], draws["s"][..., None], draws["q"][:, :, 1]], -1)
    assert_mean(moments(found), *exact)


@slow
def test_an_implicit_surface_and_a_complex_frame(float32):
    def run(space, walls):
        return np.asarray(gmc.sample(KEY, lambda _: 0.0, space, inequalities=walls).draws)

    # The walls are mirrors of the whole law, and an entry of the frame is one of Sphere(6).
    surface = gmc.Implicit(ellipsoid, 3)
    assert_mean(run(surface, lambda x: x) - np.abs(run(surface, None)), 0)
    frames = run(gmc.ComplexStiefel(3, 2), lambda x: x[0].imag)
    assert_mean(frames[:, :, 0].imag, 16 / (15 * np.pi))


def test_a_constant_force_against_a_wall_freezes_no_chain():
    options = {"args": (2.0,), "inequalities": lambda x, _: x, "thin": 1}
    for seed in (299, 352, 444):
        result = gmc.sample(
            jax.random.key(seed), lambda x, rate: -rate * x, gmc.Euclidean(), **options
        )
        assert_mean(result.draws, 0.5)


@slow
@pytest.mark.parametrize("seed", range(8))
def test_a_flat_box_of_very_unequal_sides(seed, float32):
    sides = np.geomspace(0.01, 100, 6)
    options = {"inequalities": lambda x: (x, sides - x), "num_samples": 2000}
    result = gmc.sample(jax.random.key(seed), lambda _: 0.0, gmc.Euclidean(6), **options)
    assert_mean(moments(result.draws / sides), np.repeat([1 / 2, 1 / 3], 6))
    assert result.stats["n_steps"].mean() < 40


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=slow) for k in range(1, 8))])
def test_a_wall_through_the_peak_of_a_stiff_target(seed, float32):
    check_stiff(stiff_run(jax.random.key(seed)))


@slow
def test_a_stiff_target_with_a_wall_under_jit(float32):
    check_stiff(jax.jit(stiff_run)(KEY))


@slow
@pytest.mark.parametrize(
    ("pull", "walls", "watch", "exact"),
    [
        (0, lambda x: 1 - jnp.abs(x[0]), lambda x: x[0], (0, 1 / 3)),
        (50, jnp.mean, lambda x: x.mean() / WALK_SD, (np.sqrt(2 / np.pi), 1)),
    ],
    ids=["only the wall holds it", "the wall ties all together"],
)
def test_a_long_walk_keeps_its_sparse_root(pull, walls, watch, exact, float32):
    def walk(x):
        return -50 * jnp.sum(jnp.diff(x) ** 2) - pull * x[0] ** 2

    result = gmc.sample(KEY, walk, gmc.Euclidean(2000), inequalities=walls, record=watch)
    assert_mean(moments(result.draws[..., None]), exact)
    assert result.stats["n_steps"].mean() < 20


@slow
def test_a_wedge_is_no_funnel_but_a_funnel_beside_a_wall_is_cured(float32):
    root = whitener(30)
    options = {"inequalities": jnp.diff, "num_samples": 4000}
    wedge = gmc.sample(KEY, lambda x: -jnp.sum((root @ x) ** 2) / 2, gmc.Euclidean(10), **options)
    assert not wedge.warmup.funnels
    # Any cone keeps the law of the radius.
    assert_mean(((np.asarray(wedge.draws) @ root.T) ** 2).sum(-1), 10)

    def funnel(x):
        return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2 - 4.5 * x[0]

    cured = gmc.sample(KEY, funnel, gmc.Euclidean(10), inequalities=lambda x: x[1])
    assert cured.warmup.is_reparameterized
    assert_mean(moments(cured.draws[..., :1]), [0, 9])


@pytest.mark.slow
def test_a_support_of_one_part_in_a_billion_is_found_and_an_empty_one_is_named(float32):
    def walls(x, least):
        return {"signs": x[1:], "first": x[0] - least}

    def run(least, **options):
        options |= {"args": (least,), "inequalities": walls, "num_warmup": 0, "num_samples": 1}
        return listen(gmc.sample, KEY, lambda x, _: 0.0, gmc.Sphere(30), **options)[0]

    assert run(0.0).draws.min() >= 0
    with pytest.raises(ValueError, match=r"not met at all.*\['first'\] is -"):
        run(1.5)
    with pytest.raises(
        ValueError, match=r"at the start: inequalities\(...\)\['signs'\]\[2\] is -1"
    ):
        run(0.0, initial_position=-np.eye(30)[3])
    with pytest.raises(TypeError, match="gave bool"):
        gmc.sample(KEY, jnp.sum, gmc.Sphere(3), inequalities=lambda x: x > 0)


@slow
def test_walls_with_a_gradient_of_their_own(float32):
    walls = jax.custom_vjp(lambda x: x)
    walls.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    density, exact = orthant(3)
    result = gmc.sample(KEY, density, gmc.Sphere(3), inequalities=walls, num_samples=3000)
    assert_mean(moments(result.draws), *exact)


@slow
def test_args_under_vmap_and_resume_from_a_file(float32, tmp_path):
    def walls(x, least):
        return x[2] - least

    def run(least, **options):
        return gmc.sample(KEY, density, gmc.Sphere(3), args=(least,), inequalities=walls, **options)

    density, levels = (lambda x, _: 0.0), np.array([-0.5, 0.9])
    heights = jax.jit(
        jax.vmap(lambda least: run(least, num_samples=2000, modes=False).draws[..., 2])
    )(levels)
    assert_mean(np.moveaxis(heights, 0, -1), (1 + levels) / 2)
    run(0.5, num_samples=500).save(tmp_path / "run.npz")
    loaded, options = gmc.load(tmp_path / "run.npz"), {"args": (0.5,), "num_samples": 500}
    with pytest.raises(ValueError, match="had inequalities"):
        gmc.resume(loaded, density, **options)
    assert_same(gmc.resume(loaded, density, inequalities=walls, **options).draws, run(0.5).draws)


@slow
def test_numpyro_gives_them_the_values_of_its_sites(float32):
    numpyro = pytest.importorskip("numpyro")
    import gmc_jax.numpyro

    def model(least):
        numpyro.sample("x", numpyro.distributions.Pareto(1.0, 5.0))

    options = {"args": (2.0,), "inequalities": lambda sites, least: sites["x"] - least}
    first = gmc_jax.numpyro.sample(KEY, model, **options)
    assert_mean(
        np.log(gmc_jax.numpyro.resume(first, model, num_samples=2000, **options).draws["x"] / 2),
        0.2,
    )
