"""The samplers in the race. Each compiles, then gives a function from a seed to a `Run`."""

import functools
import itertools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import gmc_jax as gmc
from benchmarks.expansion import Expansion
from benchmarks.measure import Run, compiled, give_up_after, timed
from benchmarks.models.cases import starts
from benchmarks.race.field import JITTED, OURS
from benchmarks.race.stan import stanli_nuts

_RANK = 32
# With more parameters than this, warm-up has too few draws for a dense mass matrix.
_LARGEST_DENSE = 300
# A run of fewer seconds is repeated, since a key that takes another metric compiles again.
_BRIEF = 15


def _run_of(result, seconds, harmless="symmetry"):
    # Chains that differ only by a symmetry give the same watched quantities.
    kinds = {x.kind for x in result.untrusted().get((), ())}
    return Run(
        result.draws, seconds, float(result.stats["n_steps"].sum()), bool(kinds - {harmless})
    )


def ours(case, size):
    density, manifold, args = case.model
    warnings.simplefilter("ignore", gmc.SamplingWarning)

    def sample(seed):
        options = {"num_chains": size.chains, "num_samples": size.draws, "record": case.record}
        options |= {"args": args, "initial_position": starts(case, seed, size.chains)}
        return timed(gmc.sample, jax.random.key(seed), density, manifold, **options)

    def run(seed):
        result, seconds = sample(seed)
        if seed and _BRIEF > seconds > 1.5 * run.first_seconds:
            seconds = sample(seed)[1]
        run.first_seconds = run.first_seconds if seed else seconds
        return _run_of(result, seconds)

    cold = sample(0)[1]
    run.compilation = lambda: max(0, cold - run.first_seconds)
    return run


def ours_under_jit(case, size):
    density, manifold, args = case.model

    def sample(key, args, first):
        options = {"num_chains": size.chains, "num_samples": size.draws, "initial_position": first}
        return gmc.sample(key, density, manifold, args=args, **options)

    def given(seed):
        return jax.random.key(seed), args, starts(case, seed, size.chains)

    program = compiled(sample, *given(0))
    # A traced run has no density at hand to confirm a symmetry.
    return lambda seed: _run_of(*timed(program, *given(seed)), "possible_symmetry")


def _scan(step, state, key, count):
    return jax.lax.scan(step, state, jax.random.split(key, count))


def _chain_by_chain(case, size, expansion, warm_up, draw):
    """On a CPU this beats a vmapped NUTS, which waits for its longest tree at every draw."""
    key, first = jax.random.key(0), np.zeros((size.chains, expansion.size))
    if is_vmapped := jax.default_backend() != "cpu":
        key, warm_up, draw = jax.random.split(key, size.chains), jax.vmap(warm_up), jax.vmap(draw)
    example = (key, first if is_vmapped else first[0])
    draw = compiled(draw, key, jax.eval_shape(warm_up, *example))
    warm_up = compiled(warm_up, *example)

    def run(seed):
        keys = jax.random.split(jax.random.key(seed), (2, size.chains))
        inputs = (*keys, expansion.vectors(starts(case, seed, size.chains)))
        chains, warming, sampling = [], 0, 0
        for warm_key, key, vector in [inputs] if is_vmapped else list(zip(*inputs, strict=True)):
            give_up_after(size.chain_seconds * (size.chains if is_vmapped else 1))
            tuned, seconds = timed(warm_up, warm_key, vector)
            chain, later = timed(draw, key, tuned)
            chains, warming, sampling = [*chains, chain], warming + seconds, sampling + later
        give_up_after(0)
        vectors, steps, diverged = (
            chains[0] if is_vmapped else map(jnp.stack, zip(*chains, strict=True))
        )
        return Run(
            expansion.positions(vectors),
            warming + sampling,
            float(steps.sum()),
            warns=bool(diverged.any()),
        )

    return run


def blackjax_nuts(case, size, *, metric):
    import blackjax

    expansion = Expansion(case)

    def warm_up(key, vector):
        given = (blackjax.nuts, expansion.logdensity)
        if metric == "low rank":
            rank = min(_RANK, len(vector))
            adaptation = blackjax.window_adaptation_low_rank(*given, rank, gradient_based_init=True)
        else:
            usual = "welford_diag" if len(vector) > _LARGEST_DENSE else "welford_dense"
            adaptation = blackjax.staged_adaptation(
                *given, metric or usual, adaptation_info_fn=lambda *_: None
            )
        return tuple(adaptation.run(key, vector, size.warmup)[0])

    def draw(key, tuned):
        def step(state, key):
            state, info = blackjax.nuts(expansion.logdensity, **tuned[1]).step(key, state)
            return state, (state.position, info.num_integration_steps, info.is_divergent)

        return _scan(step, tuned[0], key, size.draws)[1]

    return _chain_by_chain(case, size, expansion, warm_up, draw)


def chees_stages(expansion, size):
    """Warm-up, and the draws (draw, chain) that follow it, as pure functions."""
    import blackjax
    import optax

    functions = {}

    def warm_up(key, vectors):
        adaptation = blackjax.chees_adaptation(
            expansion.logdensity,
            size.chains,
            mass_matrix_estimation="diagonal",
            adaptation_info_fn=lambda *_: None,
        )
        (states, parameters), _ = adaptation.run(
            key, vectors, 0.01, optax.adam(0.1, b1=0, b2=0.95), size.warmup
        )
        functions.update({name: f for name, f in parameters.items() if callable(f)})
        return states, {name: x for name, x in parameters.items() if not callable(x)}

    def draw(key, tuned):
        kernel = blackjax.dhmc(expansion.logdensity, **functions, **tuned[1])

        def step(states, key):
            # The chains share one length; saying so spares vmap a mask on every step.
            axes = type(states)(0, 0, 0, None)
            keys = jax.random.split(key, size.chains)
            states, info = jax.vmap(kernel.step, (0, axes), (axes, 0))(keys, states)
            return states, (states.position, info.num_integration_steps, info.is_divergent)

        states = tuned[0]._replace(random_generator_arg=tuned[0].random_generator_arg[0])
        return _scan(step, states, key, size.draws)[1]

    return warm_up, draw


def blackjax_chees(case, size):
    expansion = Expansion(case)
    warm_up, draw = chees_stages(expansion, size)
    example = (jax.random.key(0), np.zeros((size.chains, expansion.size)))
    drawing = compiled(draw, example[0], jax.eval_shape(warm_up, *example))
    warming = compiled(warm_up, *example)

    def run(seed):
        first, second = jax.random.split(jax.random.key(seed))
        give_up_after(size.chain_seconds * size.chains)
        tuned, seconds = timed(warming, first, expansion.vectors(starts(case, seed, size.chains)))
        (vectors, steps, diverged), sampling = timed(drawing, second, tuned)
        give_up_after(0)
        draws = expansion.positions(vectors.swapaxes(0, 1))
        return Run(draws, seconds + sampling, float(steps.sum()), warns=bool(diverged.any()))

    return run


def nutpie_nuts(case, size, *, is_low_rank):
    """It calls back into Python for each gradient."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    expansion = Expansion(case)
    first = np.zeros(expansion.size)
    program = compiled(jax.value_and_grad(expansion.logdensity), first)

    def run(seed):
        vectors = np.array(expansion.vectors(starts(case, seed, size.chains)))
        draws = itertools.count(1)

        def on_host(vector):
            value, slope = program(vector)
            return float(value), np.array(slope)

        def keep(vector):
            if not next(draws) % (size.warmup + size.draws):
                give_up_after(size.chain_seconds)
            return {"x": np.array(vector)}

        model = from_pyfunc(
            len(first),
            lambda: on_host,
            lambda *_: keep,
            [np.dtype(float)],
            [first.shape],
            ["x"],
            make_initial_point_fn=lambda seed: vectors[seed % size.chains].copy(),
        )
        options = {"chains": size.chains, "cores": 1, "seed": seed + 1, "progress_bar": False}
        options |= {"draws": size.draws, "tune": size.warmup}
        options |= {"adaptation": "low_rank"} if is_low_rank else {}
        give_up_after(size.chain_seconds)
        began = time.perf_counter()
        trace = nutpie.sample(model, **options)
        seconds = time.perf_counter() - began
        give_up_after(0)
        points, stats = expansion.positions(trace.posterior["x"].values), trace.sample_stats
        return Run(points, seconds, float(stats["n_steps"].sum()), bool(stats["diverging"].any()))

    return run


SAMPLERS = {
    OURS: ours,
    JITTED: ours_under_jit,
    "BlackJAX NUTS": functools.partial(blackjax_nuts, metric=None),
    "BlackJAX NUTS, low rank": functools.partial(blackjax_nuts, metric="low rank"),
    "BlackJAX Fisher": functools.partial(blackjax_nuts, metric="fisher_diag"),
    "BlackJAX ChEES": blackjax_chees,
    "nutpie": functools.partial(nutpie_nuts, is_low_rank=False),
    "nutpie, low rank": functools.partial(nutpie_nuts, is_low_rank=True),
    "stanli": functools.partial(stanli_nuts, metric="diag_e"),
    "stanli, dense": functools.partial(stanli_nuts, metric="dense_e"),
}
