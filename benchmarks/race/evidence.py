"""The time to a log evidence of equal error: `python -m benchmarks.race.evidence`.

The peers need ordinary numbers, and begin from a normal law that covers every mode.
"""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import gmc_jax as gmc
from benchmarks.measure import (
    figure,
    in_new_process,
    machine,
    parse_or_answer,
    table,
    table_row,
    timed,
    use_one_core,
)
from benchmarks.models import integrals
from gmc_jax.common.xla import safe_jit

TARGETS = {
    "2 modes in 2 dimensions": lambda: integrals.separated(2, 2)[0],
    "3 modes in 5": lambda: integrals.separated(5, 3)[0],
    "5 modes in 10": lambda: integrals.separated(10, 5)[0],
    "heavy tails in 10": integrals.heavy_tails,
    "a normal law in 20": lambda: integrals.normal(20),
}
_PARTICLES, _LIVE, _BASE_WIDTH = 2000, 1000, 4.0
# All are timed to each of these errors. A run is right if it misses by under the third number.
_ERRORS, _RIGHT = (0.05, 0.01), 0.15
# Nested sampling ends when its live points hold less than e to this power of the evidence.
_REST = -3


def _base(x):
    return jax.scipy.stats.norm.logpdf(x, 0, _BASE_WIDTH).sum()


def ours(target):
    return lambda key: gmc.evidence(key, *target[:2]).log_evidence


def tempered_smc(target, *, step):
    """Adaptive, with HMC moves. `step` is in units of the particles' spread."""
    import blackjax

    size = target.manifold.shape[0]

    def kernel(spread):
        tuning = {"step_size": step / size**0.25, "inverse_mass_matrix": spread}
        return blackjax.adaptive_tempered_smc(
            _base,
            lambda x: target.logdensity(x) - _base(x),
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(tuning | {"num_integration_steps": 10}),
            blackjax.smc.resampling.systematic,
            0.5,
            num_mcmc_steps=5,
        )

    def rung(now):
        key, state, total = now
        key, own = jax.random.split(key)
        state, info = kernel(state.particles.var(0)).step(own, state)
        return key, state, total + info.log_likelihood_increment

    def run(key):
        first, key = jax.random.split(key)
        state = kernel(jnp.ones(size)).init(
            _BASE_WIDTH * jax.random.normal(first, (_PARTICLES, size))
        )
        return jax.lax.while_loop(lambda now: now[1][2] < 1, rung, (key, state, 0.0))[2]

    return safe_jit(run)


def nested(target):
    """By slice sampling, with as many steps as BlackJAX advises."""
    import blackjax

    size = target.manifold.shape[0]
    sampler = blackjax.nss(
        _base, lambda x: target.logdensity(x) - _base(x), max(5, 2 * size), num_delete=_LIVE // 5
    )

    def shell(now):
        key, own = jax.random.split(now[0])
        return key, sampler.step(own, now[1])[0]

    def goes_on(now):
        return now[1].integrator.logZ_live - now[1].integrator.logZ > _REST

    def run(key):
        first, key = jax.random.split(key)
        state = sampler.init(_BASE_WIDTH * jax.random.normal(first, (_LIVE, size)))
        found = jax.lax.while_loop(goes_on, shell, (key, state))[1].integrator
        return jnp.logaddexp(found.logZ, found.logZ_live)

    return safe_jit(run)


SAMPLERS = {
    "gmc_jax": ours,
    "SMC": functools.partial(tempered_smc, step=0.3),
    "SMC, short steps": functools.partial(tempered_smc, step=0.1),
    "nested": nested,
}


def scores(name, label, keys):
    """The error, the right runs, and the seconds of compiling and of a run."""
    target = TARGETS[name]()
    run, seeds = SAMPLERS[label](target), [*map(jax.random.key, range(keys))]
    first = timed(run, seeds[0])[1]
    values, seconds = np.array([timed(run, key) for key in seeds]).T
    misses = values - target.truth
    counted = (np.sqrt(np.mean(misses**2)), int((abs(misses) < _RIGHT).sum()))
    return *counted, first - seconds[0], np.median(seconds)


def leads(rows, wanted):
    """On a first call and a later one, with ours in the first row.

    A run's time goes as the inverse square of its error, but we are never given a shorter run.
    """
    errors, _, compiling, seconds = np.transpose(rows)
    later = seconds * np.maximum((errors / wanted) ** 2, np.arange(len(rows)) == 0)
    return [x[1:].min() / x[0] for x in (compiling + later, later)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--keys", type=int, default=8)
    warnings.simplefilter("ignore", gmc.SamplingWarning)
    options = parse_or_answer(parser, scores)
    use_one_core()
    header = ["target", "sampler", "error", "right", "compiling, s", "a run, s"]
    print(f"{machine('blackjax')}\n{table(header, [])}")
    found = {}
    for name in options.targets:
        rows = [in_new_process("benchmarks.race.evidence", name, x, options.keys) for x in SAMPLERS]
        for label, (error, right, *seconds) in zip(SAMPLERS, rows, strict=True):
            cells = [f"{error:.3f}", f"{right} of {options.keys}", *map(figure, seconds)]
            print(table_row([name, label, *cells]), flush=True)
        found[name] = [lead for wanted in _ERRORS for lead in leads(rows, wanted)]
    found["geometric mean"] = np.exp(np.log([*found.values()]).mean(0))
    header = [f"{call} call, to {wanted}" for wanted in _ERRORS for call in ("first", "later")]
    print("", table(["lead", *header], [[x, *map(figure, y)] for x, y in found.items()]), sep="\n")


if __name__ == "__main__":
    main()
