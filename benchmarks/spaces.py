"""Weights, a covariance and a correlation matrix against NumPyro: `python -m benchmarks.spaces`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import biject_to

import gmc_jax as gmc
from benchmarks.measure import Size, figure, machine, smallest_ess, table, timed, use_cores
from benchmarks.samplers import numpyro_programs

SIZE = Size(4, 1000, 1000)


def targets():
    """Each has its distribution, its manifold and the quantities to watch."""
    root = np.random.default_rng(0).normal(size=(6, 6))
    rows, columns = np.tril_indices(10, -1)
    return {
        "Dirichlet, 10 weights": (dist.Dirichlet(np.arange(1.0, 11)), gmc.Simplex(10), np.log),
        "Dirichlet(0.05), 10 weights": (dist.Dirichlet(np.full(10, 0.05)), gmc.Simplex(10), np.log),
        "Wishart, 6 by 6": (
            dist.Wishart(20.0, root @ root.T + np.eye(6)),
            gmc.PositiveDefinite(6),
            np.asarray,
        ),
        "LKJ(2), 10 by 10": (
            dist.LKJCholesky(10, 2.0),
            gmc.CorrelationCholesky(10),
            lambda factor: (factor @ factor.mT)[..., rows, columns],
        ),
    }


def ours(distribution, manifold, seed):
    return timed(lambda: gmc.sample(jax.random.key(seed), distribution.log_prob, manifold).draws)


def peer(distribution, dense_mass):
    transform = biject_to(distribution.support)

    def potential(free):
        value = transform(free)
        return -distribution.log_prob(value) - transform.log_abs_det_jacobian(free, value)

    warm_up, draw = numpyro_programs(potential, SIZE, dense_mass=dense_mass)
    shape = transform.inverse_shape(distribution.event_shape)

    @jax.jit
    def chain(key):
        start = jax.random.uniform(key, shape, minval=-2, maxval=2)
        return transform(draw(key, warm_up(jax.random.fold_in(key, 1), start))[0])

    return lambda seed: timed(
        lambda: jnp.stack([*map(chain, jax.random.split(jax.random.key(seed), 4))])
    )


def speed(run, watch):
    run(0)
    return np.median(
        [smallest_ess(watch(np.asarray(x))) / seconds for x, seconds in map(run, range(3))]
    )


def main():
    use_cores(1)
    jax.config.update("jax_enable_x64", True)
    numpyro.enable_validation(False)
    rows = []
    for name, (distribution, manifold, watch) in targets().items():
        mine = speed(functools.partial(ours, distribution, manifold), watch)
        theirs = max(speed(peer(distribution, dense), watch) for dense in (False, True))
        rows.append([name, figure(mine), figure(theirs), figure(mine / theirs)])
    print(machine("numpyro"))
    print(table(["target", "gmc_jax ESS/s", "NumPyro NUTS, better mass", "ratio"], rows))


if __name__ == "__main__":
    main()
