"""Smallest ESS per second of a repeated call, with warm-up, by the number of chains."""

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.expansion import Expansion
from benchmarks.measure import Size, figure, timed
from benchmarks.models import cases
from benchmarks.models.data_sets import KINDS
from benchmarks.samplers import chees_stages
from gmc_jax.diagnostics.convergence import mixing

HEADER = ["sampler", "chains", "first call, s", "repeated, s", "ESS/s", "R-hat"]
RACERS = {"gmc_jax": "gmc_jax", "BlackJAX ChEES": "blackjax", "NumPyro NUTS": "numpyro"}
CASES = ["vmf-3", "vmf-1000", "bingham", "matrix-bingham", "ppca-cancer", "ppca-digits"]
_PEER_WARMUP = 500
# Ranking every draw of more chains, or data sets, would take longer than making them.
_JUDGED_CHAINS, _JUDGED_SETS = 256, 32


def chees(expansion, size, key, vectors):
    warm_up, draw = chees_stages(expansion, size)
    first, second = jax.random.split(key)
    return draw(second, warm_up(first, vectors))[0].swapaxes(0, 1)


def numpyro_nuts(expansion, size, key, vectors):
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(potential_fn=lambda x: -expansion.logdensity(x), dense_mass=expansion.size < 300)
    options = {"num_warmup": size.warmup, "num_samples": size.draws, "num_chains": size.chains}
    mcmc = MCMC(kernel, **options, chain_method="vectorized", progress_bar=False)
    mcmc.run(key, init_params=vectors)
    return mcmc.get_samples(group_by_chain=True)


def draws_of(racer, case, size, key, starts):
    if racer == "gmc_jax":
        options = {"num_chains": size.chains, "num_samples": size.draws, "args": case.model.args}
        return gmc.sample(key, *case.model[:2], initial_position=starts, **options).draws
    expansion, peer = Expansion(case), chees if "ChEES" in racer else numpyro_nuts
    return expansion.positions(peer(expansion, size, key, expansion.vectors(starts)))


def _jitted(function):
    return jax.jit(function, compiler_options=gmc.compiler_options())


def _score(watched):
    found = mixing(np.asarray(watched, float))
    return found.ess.min(), found.r_hat.max()


def chains(name, racer, counts, draws):
    case = cases.CASES[name](".")
    for count in counts:
        size, judged = Size(count, _PEER_WARMUP, draws), min(count, _JUDGED_CHAINS)

        def run(key, starts, size=size):
            return draws_of(racer, case, size, key, starts)

        run = run if racer == "gmc_jax" else _jitted(run)
        given = (jax.random.key(0), jax.block_until_ready(cases.starts(case, 0, count)))
        first, (found, seconds) = timed(run, *given)[1], timed(run, *given)
        ess, r_hat = _score(case.watch(jax.tree.map(lambda x, n=judged: np.asarray(x[:n]), found)))
        figures = map(figure, (first, seconds, ess * count / judged / seconds))
        yield [racer, f"{count:,}", *figures, f"{r_hat:.3f}"]


def batch(racer, count, draws):
    """The mean direction and concentration of each data set, with four chains."""
    density, manifold, data = KINDS["a mean direction"][:3]
    size = Size(4, _PEER_WARMUP, draws)

    def one(key, rows):
        case = cases.Case(gmc.models.Model(density, manifold, (rows,)), None)
        return draws_of(racer, case, size, key, cases.starts(case, 0, size.chains))

    def ours(keys, rows):
        return gmc.sample_many(keys[0], density, manifold, (rows,), num_samples=draws).draws

    given = (jax.random.split(jax.random.key(1), count), data(count))
    run = ours if racer == "gmc_jax" else _jitted(jax.vmap(one))
    first, (found, seconds) = timed(run, *given)[1], timed(run, *given)
    found = jax.tree.map(lambda x: np.asarray(x[:_JUDGED_SETS]), found)
    watched = np.concatenate([found["mean"], found["concentration"][..., None]], -1)
    ess, r_hat = np.array(list(map(_score, watched))).T
    figures = map(figure, (first, seconds, ess.mean() * count / seconds))
    yield [racer, f"{count * size.chains:,}", *figures, f"{r_hat.max():.3f}"]
