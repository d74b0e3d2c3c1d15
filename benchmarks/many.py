"""A posterior for each of many data sets: `python -m benchmarks.many`, or with `scaling`."""

import argparse
import resource
import time
import warnings

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.expansion import Expansion
from benchmarks.measure import (
    Size,
    compiled,
    figure,
    in_new_process,
    lesser_ess,
    machine,
    parse_or_answer,
    table,
    table_row,
    timed,
    use_one_core,
)
from benchmarks.models import cases
from benchmarks.models.data_sets import KINDS
from benchmarks.race import stan
from benchmarks.random_targets.judge import excess
from gmc_jax.diagnostics.convergence import mixing

_CHAINS, _PEER_WARMUP, _DRAWS = 4, 500, 1000
# Ranking every draw would take longer than making them.
_RANKED = 100
HEADER = ["model", "sampler", "right, no warning", "right, but warned", "wrong in silence"]
HEADER += ["first call, s", "later call, ms a data set", "ESS/s, first", "ESS/s, later"]


def ours(kind, data):
    """The draws, which runs warn, and the seconds of a first call and of a later one."""

    def run():
        batch = gmc.sample_many(jax.random.key(0), *kind[:2], args=(data,))
        return batch.draws, np.isin(np.arange(len(data)), list(batch.untrusted()))

    first, (found, later) = timed(run)[1], timed(run)
    return *found, first, later


def blackjax_nuts(kind, data):
    """Under vmap, with a full mass matrix. Rotations are charted about their least-squares fit."""
    import blackjax

    def one(key, own):
        case = cases.Case(gmc.models.Model(*kind[:2], (own,)), None, kind.start(own))
        expansion = Expansion(case)

        def chain(key, vector):
            first, second = jax.random.split(key)
            state, parameters = blackjax.window_adaptation(
                blackjax.nuts,
                expansion.logdensity,
                is_mass_matrix_diagonal=False,
                adaptation_info_fn=lambda *_: None,
            ).run(first, vector, _PEER_WARMUP)[0]

            def step(state, key):
                state, info = blackjax.nuts(expansion.logdensity, **parameters).step(key, state)
                return state, (state.position, info.is_divergent)

            return jax.lax.scan(step, state, jax.random.split(second, _DRAWS))[1]

        starts = expansion.vectors(cases.starts(case, 0, _CHAINS))
        vectors, diverged = jax.vmap(chain)(jax.random.split(key, _CHAINS), starts)
        return expansion.positions(vectors), diverged.any()

    keys = jax.random.split(jax.random.key(0), len(data))
    program, compiling = timed(compiled, jax.vmap(one), keys, data)
    found, seconds = timed(program, keys, data)
    return *found, compiling + seconds, seconds


def stanli_nuts(kind, data):
    """One data set after another, with a full mass matrix."""
    size, found, warns, seconds = Size(_CHAINS, _PEER_WARMUP, _DRAWS), [], [], 0
    for seed, own in enumerate(data.astype(float)):
        start, began = kind.start(own), time.perf_counter()
        model = stan.program(*kind.in_stan(own), start)
        # A rotation's parameter is zero at its start.
        inits = start and np.append(start["shift"], np.zeros(3))
        fit = stan.sample(model, size, seed, inits, "dense_e")
        seconds += time.perf_counter() - began
        found.append(
            stan.positions(stan.parameters(fit, kind.manifold, _CHAINS), kind.manifold, start)
        )
        warns.append(sum(fit.divergences) > 0)
    return jax.tree.map(lambda *x: np.stack(x), *found), np.array(warns), seconds, seconds


SAMPLERS = {"gmc_jax": ours, "BlackJAX": blackjax_nuts, "stanli": stanli_nuts}


def raced(name, sampler, count):
    """A peer's run warns if it diverges, or an R-hat is over 1.05. That check is not timed."""
    use_one_core()
    kind, is_right, ess = KINDS[name], [], []
    draws, warns, first, later = SAMPLERS[sampler](kind, data := kind.data(count))
    draws, warns = jax.tree.map(np.array, (draws, warns))
    for k, own in enumerate(data.astype(float)):
        values, means, sds = kind.exact(own, {x: y[k].astype(float) for x, y in draws.items()})
        is_right.append(excess(values, means, sds) <= 1)
        ess += [lesser_ess(values)] if k < _RANKED else []
        warns[k] |= sampler != "gmc_jax" and not mixing(values).r_hat.max() < 1.05
    is_right, total = np.array(is_right), np.mean(ess) * count
    counts = np.sum([is_right & ~warns, is_right & warns, ~is_right & ~warns], 1).tolist()
    return [*counts, *map(figure, (first, 1000 * later / count, total / first, total / later))]


def scaled(name, cores, count, keep):
    if cores == 1:
        use_one_core()
    kind = KINDS[name]
    given = (
        jax.random.key(0),
        *kind[:2],
        (np.resize(x := kind.data(1000), (count, *x.shape[1:])),),
    )
    seconds = [timed(gmc.sample_many, *given, keep=keep)[1] for _ in range(1 + (count <= 1000))]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [*map(figure, [*seconds, np.nan][:2]), figure(peak)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=["race", "scaling"], default="race")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--data-sets", type=int, default=1000)
    warnings.simplefilter("ignore", gmc.SamplingWarning)
    options = parse_or_answer(
        parser, lambda what, *given: {"race": raced, "scaling": scaled}[what](*given)
    )
    count, header = options.data_sets, HEADER
    jobs = [(name, x, count) for name in options.kinds for x in options.samplers]
    if options.what == "scaling":
        header = ["model", "cores", "data sets", "keep", "first call, s", "later, s", "peak, GB"]
        sizes = [(1, count, "draws"), (2, count, "draws"), (2, 10 * count, "summary")]
        jobs = [(options.kinds[0], *size) for size in sizes]
    print(f"{machine('blackjax', 'stanli')}\n{table(header, [])}")
    for job in jobs:
        cells = in_new_process("benchmarks.many", options.what, *job)
        print(table_row([*job[: len(header) - len(cells)], *cells]), flush=True)


if __name__ == "__main__":
    main()
