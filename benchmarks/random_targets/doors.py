"""The ways in which a user calls the sampler. Each gives an `Outcome` for each seed in turn."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import gmc_jax as gmc
from benchmarks.random_targets.families import FAMILIES, member

_BATCH = 8
# The member that gives a warm start has a seed so much larger.
_ANOTHER = 10**9


class Outcome(NamedTuple):
    result: Any
    kinds: set
    evidence: Any = None


def _heard(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        outcome = function(*arguments, **options)
    # Any other warning is one of NumPy's that has leaked.
    return outcome, {getattr(x.message, "kind", x.category.__name__) for x in caught}


def _call(function, name, key, numbers, **options):
    family = FAMILIES[name]
    given = {"args": (numbers,), "inequalities": family.inequalities} | options
    return function(key, family.logdensity, family.manifold, **given)


def plain(name, seed, target, **options):
    key = jax.random.key(seed)
    return Outcome(*_heard(_call, gmc.sample, name, key, target.numbers, **options))


def one_start(name, seed, target):
    return plain(name, seed, target, initial_position=target.peaks[seed % len(target.peaks)])


def all_starts(name, seed, target):
    chains = max(4, len(target.peaks))
    starts = [target.peaks[k % len(target.peaks)] for k in range(chains)]
    return plain(name, seed, target, initial_position=starts, num_chains=chains)


def warm(name, seed, target):
    before = plain(name, seed + _ANOTHER, member(name, seed + _ANOTHER)).result
    return plain(name, seed, target, warm_start=before)


def evidence(name, seed, target):
    found, kinds = _heard(_call, gmc.evidence, name, jax.random.key(seed), target.numbers)
    return Outcome(found.result, kinds, found)


def numpyro(name, seed, target):
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints

    import gmc_jax.numpyro

    def prior(space):
        support = {
            gmc.Euclidean: constraints.real,
            gmc.Positive: constraints.positive,
            gmc.Simplex: constraints.simplex,
        }.get(type(space))
        if isinstance(space, gmc.Interval):
            support = constraints.interval(space.low, space.high)
        if support is None:
            return gmc_jax.numpyro.Uniform(space)
        return ImproperUniform(support, (), space.shape)

    # A model's single numbers become part of its program, so all travel in one array.
    family, (vector, unravel) = FAMILIES[name], ravel_pytree(target.numbers)

    def model(vector):
        position = {k: numpyro.sample(k, prior(x)) for k, x in family.manifold.items()}
        numpyro.factor("all", family.logdensity(position, unravel(vector)))

    def walls(position, vector):
        return family.inequalities(position, unravel(vector))

    options = {"args": (vector,), "inequalities": family.inequalities and walls}
    return Outcome(*_heard(gmc_jax.numpyro.sample, jax.random.key(seed), model, **options))


@functools.cache
def _traced(name, is_batch):
    run = functools.partial(_call, gmc.sample, name)
    return jax.jit(jax.vmap(run) if is_batch else run, compiler_options=gmc.compiler_options())


def _checked(result):
    return Outcome(result, {x.kind for found in result.untrusted().values() for x in found})


def jit(name, seed, target):
    return _checked(_heard(_traced(name, False), jax.random.key(seed), target.numbers)[0])


@functools.lru_cache(maxsize=1)
def _batch(name, first):
    seeds = range(first, first + _BATCH)
    numbers = jax.tree.map(lambda *x: np.stack(x), *(member(name, k).numbers for k in seeds))
    return _heard(_traced(name, True), jax.vmap(jax.random.key)(np.array(seeds)), numbers)[0]


def vmap(name, seed, target):
    batch = _batch(name, seed - seed % _BATCH)
    return _checked(jax.tree.map(lambda x: np.asarray(x)[seed % _BATCH], batch))


DOORS = {
    door.__name__.replace("_", "-"): door
    for door in (plain, one_start, all_starts, warm, evidence, numpyro, jit, vmap)
}
TRACED = ("jit", "vmap")
