"""Smallest ESS per second of a repeated call, with warm-up, by the number of chains."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import gmc_jax as gmc
from benchmarks.expansion import Expansion
from benchmarks.measure import Size, figure, timed
from benchmarks.models import cases
from benchmarks.models.data_sets import KINDS
from benchmarks.race.samplers import chees_stages
from gmc_jax.common import xla
from gmc_jax.diagnostics.convergence import mixing

HEADER = ["sampler", "chains", "seconds", "ESS/s", "R-hat"]
PLAIN, JITTED, ON_THE_HOST = "gmc_jax", "gmc_jax under jit", "gmc_jax on the CPU"
RACERS = dict.fromkeys((PLAIN, JITTED, ON_THE_HOST), "gmc_jax")
RACERS |= {"BlackJAX ChEES": "blackjax", "NumPyro NUTS": "numpyro"}
_PEER_WARMUP = 500
# Ranking every draw of more chains, or data sets, would take longer than making them.
_JUDGED_CHAINS, _JUDGED_SETS = 256, 32


def logistic(rows=100_000, size=50):
    """A costly gradient: the direction of a classifier."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((rows, size), np.float32)
    chances = 1 / (1 + np.exp(-2 * features.sum(1) / size**0.5))
    signed = features * np.where(rng.random(rows) < chances, 1, -1)[:, None].astype(np.float32)

    def logdensity(x, signed):
        return jnp.sum(jax.nn.log_sigmoid(2 * (signed @ x)) + 0.45)

    return cases.Case(gmc.models.Model(logdensity, gmc.Sphere(size), (signed,)), lambda x: x)


_RACED = ["vmf-3", "vmf-1000", "bingham", "matrix-bingham", "ppca-cancer", "ppca-digits"]
CASES = {name: functools.partial(cases.CASES[name], ".") for name in _RACED} | {
    "logistic": logistic
}
# A CPU would take minutes for more chains of these.
_MOST_ON_THE_HOST = {"logistic": 4}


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


def draws_of(racer, case, size, key, starts, args):
    case = case._replace(model=case.model._replace(args=args))
    if RACERS[racer] == "gmc_jax":
        options = {"num_chains": size.chains, "num_samples": size.draws, "args": args}
        return gmc.sample(key, *case.model[:2], **options).draws
    expansion, peer = Expansion(case), chees if "ChEES" in racer else numpyro_nuts
    return expansion.positions(peer(expansion, size, key, expansion.vectors(starts)))


def _ready(racer, run, *given):
    """A call that compiles nothing more. The peers get full-precision products too."""
    if racer not in (PLAIN, ON_THE_HOST):
        with xla.full_precision():
            lowered = jax.jit(run, compiler_options=gmc.compiler_options()).lower(*given)
        return functools.partial(lowered.compile(), *jax.device_put(given))

    def plain():
        with jax.default_device(jax.devices("cpu")[0] if racer == ON_THE_HOST else None):
            return run(*given)

    plain()
    return plain


def _score(watched):
    found = mixing(np.asarray(watched, float))
    return found.ess.min(), found.r_hat.max()


def chains(name, racer, counts, draws):
    case = CASES[name]()
    counts = counts[-1:] if racer == JITTED else counts
    if racer == ON_THE_HOST:
        counts = [x for x in counts if x <= _MOST_ON_THE_HOST.get(name, x)]

    def ready(count):
        run = functools.partial(draws_of, racer, case, Size(count, _PEER_WARMUP, draws))
        starts = None if RACERS[racer] == "gmc_jax" else cases.starts(case, 0, count)
        return _ready(racer, run, jax.random.key(0), starts, case.model.args)

    def row(count, run):
        (found, seconds), judged = timed(run), min(count, _JUDGED_CHAINS)
        ess, r_hat = _score(case.watch(jax.tree.map(lambda x: np.asarray(x)[:judged], found)))
        figures = map(figure, (seconds, ess * count / judged / seconds))
        return [racer, f"{count:,}", *figures, f"{r_hat:.3f}"]

    return map(row, counts, [*map(ready, counts)])


def batch(racer, count, draws):
    """The mean direction and concentration of each data set, with four chains."""
    density, manifold, data = KINDS["a mean direction"][:3]
    size, case = (
        Size(4, _PEER_WARMUP, draws),
        cases.Case(gmc.models.Model(density, manifold, ()), None),
    )

    def one(key, rows):
        return draws_of(racer, case, size, key, cases.starts(case, 0, size.chains), (rows,))

    def ours(keys, rows):
        return gmc.sample_many(keys[0], density, manifold, (rows,), num_samples=draws).draws

    def row(run):
        found, seconds = timed(run)
        found = jax.tree.map(lambda x: np.asarray(x)[:_JUDGED_SETS], found)
        watched = np.concatenate([found["mean"], found["concentration"][..., None]], -1)
        ess, r_hat = np.array(list(map(_score, watched))).T
        figures = map(figure, (seconds, ess.mean() * count / seconds))
        return [racer, f"{count * size.chains:,}", *figures, f"{r_hat.max():.3f}"]

    given = (jax.random.split(jax.random.key(1), count), data(count))
    return map(row, [_ready(racer, ours if RACERS[racer] == "gmc_jax" else jax.vmap(one), *given)])
