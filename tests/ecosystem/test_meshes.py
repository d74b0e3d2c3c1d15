"""Under the user's own mesh. JAX takes its number of devices only once, hence the processes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY, assert_mean, run_python, vmf_mean

SPHERE, PULLS = gmc.Sphere(3), 10 * np.eye(3, dtype="f")[:2]
ROWS, MEAN = np.float32([[0, 0, 1], [0, 0, 4]] * 2), vmf_mean(3, 10) * np.eye(3)
QUICK = {"metric": "frame", "modes": False}


def density(x, rows):
    return (rows @ x).sum()


def by_a_kernel(logdensity):
    kernel = gmc.hmc(logdensity, SPHERE, 0.15, 3)

    def step(state, key):
        state = kernel.step(key, state)[0]
        return state, state.position

    return jax.lax.scan(step, kernel.init([0, 0, 1.0]), jax.random.split(KEY, 3000))[1][None, 100:]


def in_shard_map():
    mesh = jax.make_mesh((2,), ("sets",), axis_types=(jax.sharding.AxisType.Auto,))

    def spread(function, out=jax.P("sets")):  # noqa: B008
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=jax.P("sets"), out_specs=out))

    def each(rows):
        run = gmc.sample(KEY, density, SPHERE, args=(rows,), **QUICK)
        return run.draws[None], by_a_kernel(lambda x: density(x, rows))[None], run.stats["n_steps"]

    *both, gradients = spread(each)(PULLS)
    for draws in both:
        assert_mean(np.asarray(draws)[0], MEAN[0])
        assert_mean(np.asarray(draws)[1], MEAN[1])
    # With the gradients of both devices summed, it would be exact but slow.
    assert np.mean(gradients) < 5

    def together(rows):
        total = lambda x: jax.lax.psum(density(x, rows), "sets")  # noqa: E731
        return gmc.sample(KEY, total, SPHERE, **QUICK).draws

    if jax.__version_info__ >= (0, 12):
        assert_mean(spread(together, jax.P())(ROWS), MEAN[2])


def on_an_explicit_axis():
    jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,)))
    split, whole = jax.device_put(ROWS, jax.P("rows")), jnp.asarray(ROWS) + 0

    def closed(x):
        total = jax.lax.scan(lambda total, row: (total + row @ x, None), 0.0, whole)[0]
        return (jax.nn.softplus(total + 50) + density(x, split)) / 2

    key = jax.random.key(1)
    for run in (
        gmc.sample(key, density, SPHERE, args=(split,)),
        gmc.sample(key, closed, SPHERE, initial_position=jnp.array([0, 0, 1.0])),
        jax.jit(lambda rows: gmc.sample(key, density, SPHERE, args=(rows,), **QUICK))(split),
    ):
        assert_mean(run.draws, MEAN[2])
        assert not run.untrusted()
    assert_mean(jax.jit(lambda rows: by_a_kernel(lambda x: density(x, rows)))(split), MEAN[2])


def many_data_sets():
    pulls = np.geomspace(2, 100, 21)
    options = {"args": (pulls,), "devices": 2, **QUICK}
    batch = gmc.sample_many(KEY, lambda x, pull: pull * x[2], SPHERE, **options)
    assert_mean(np.moveaxis(batch.draws[..., 2], 0, -1), vmf_mean(3, pulls))


@pytest.mark.slow
def test_two_devices():
    code = """from tests.ecosystem.test_meshes import *
in_shard_map(), many_data_sets(), on_an_explicit_axis()"""
    run_python(code, JAX_NUM_CPU_DEVICES="2")
