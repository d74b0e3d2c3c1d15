"""The JAX samplers in the race. Each compiles, then gives a function from a seed to a `Run`."""

import functools
import itertools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import gmc_jax as gmc
from benchmarks.cases import starts
from benchmarks.expansion import Expansion
from benchmarks.measure import Run, compiled, timed

_RANK = 32


def ours(case, size):
    density, manifold, args = case.model
    warnings.simplefilter("ignore", gmc.SamplingWarning)

    def sample(seed):
        options = {"num_chains": size.chains, "num_samples": size.draws}
        options |= {"args": args, "initial_position": starts(case, seed, size.chains)}
        return timed(gmc.sample, jax.random.key(seed), density, manifold, **options)

    def run(seed):
        result, seconds = sample(seed)
        # A seed that takes another metric may compile one more program.
        seconds = sample(seed)[1] if seed and seconds > 1.5 * run.first_seconds else seconds
        run.first_seconds = run.first_seconds if seed else seconds
        return Run(result.draws, seconds, float(result.stats["n_steps"].sum()))

    cold = sample(0)[1]
    run.compilation = lambda: max(0, cold - run.first_seconds)
    return run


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
            tuned, seconds = timed(warm_up, warm_key, vector)
            chain, later = timed(draw, key, tuned)
            chains, warming, sampling = [*chains, chain], warming + seconds, sampling + later
        vectors, steps = chains[0] if is_vmapped else map(jnp.stack, zip(*chains, strict=True))
        return Run(expansion.positions(vectors), warming + sampling, float(steps.sum()))

    return run


def blackjax_nuts(case, size, *, mass):
    import blackjax

    expansion = Expansion(case)

    def warm_up(key, vector):
        given = (blackjax.nuts, expansion.logdensity)
        if mass == "low rank":
            rank = min(_RANK, len(vector))
            adaptation = blackjax.window_adaptation_low_rank(*given, rank, gradient_based_init=True)
        else:
            adaptation = blackjax.window_adaptation(
                *given, mass == "diagonal", adaptation_info_fn=lambda *_: None
            )
        return tuple(adaptation.run(key, vector, size.warmup)[0])

    def draw(key, tuned):
        def step(state, key):
            state, info = blackjax.nuts(expansion.logdensity, **tuned[1]).step(key, state)
            return state, (state.position, info.num_integration_steps)

        return _scan(step, tuned[0], key, size.draws)[1]

    return _chain_by_chain(case, size, expansion, warm_up, draw)


def numpyro_programs(potential_fn, size, **options):
    """NumPyro's kernel in bare loops, which spares it the overhead of `MCMC`."""
    from numpyro.infer import NUTS

    kernel = NUTS(potential_fn=potential_fn, **options)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    def warm_up(key, vector):
        state = kernel.init(key, size.warmup, vector, (), {})
        return jax.lax.fori_loop(0, size.warmup, lambda _, state: step(state, None)[0], state)

    def draw(key, state):
        return jax.lax.scan(step, state, length=size.draws)[1]

    return warm_up, draw


def numpyro_nuts(case, size):
    expansion = Expansion(case)
    programs = numpyro_programs(lambda vector: -expansion.logdensity(vector), size)
    return _chain_by_chain(case, size, expansion, *programs)


def blackjax_chees(case, size):
    import blackjax
    import optax

    expansion, functions = Expansion(case), {}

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
            return states, (states.position, info.num_integration_steps)

        states = tuned[0]._replace(random_generator_arg=tuned[0].random_generator_arg[0])
        return _scan(step, states, key, size.draws)[1]

    example = (jax.random.key(0), np.zeros((size.chains, expansion.size)))
    drawing = compiled(draw, example[0], jax.eval_shape(warm_up, *example))
    warming = compiled(warm_up, *example)

    def run(seed):
        first, second = jax.random.split(jax.random.key(seed))
        tuned, seconds = timed(warming, first, expansion.vectors(starts(case, seed, size.chains)))
        (vectors, steps), sampling = timed(drawing, second, tuned)
        draws = expansion.positions(vectors.swapaxes(0, 1))
        return Run(draws, seconds + sampling, float(steps.sum()))

    return run


def nutpie_low_rank(case, size):
    """It calls back into Python. Its least time is that of its gradients in a compiled loop."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    expansion = Expansion(case)
    first = np.zeros(expansion.size)
    evaluate = jax.value_and_grad(expansion.logdensity)
    program, count = compiled(evaluate, first), 300

    def run(seed):
        vectors = np.array(expansion.vectors(starts(case, seed, size.chains)))
        calls = itertools.count()

        def on_host(vector):
            next(calls)
            value, slope = program(vector)
            return float(value), np.array(slope)

        model = from_pyfunc(
            len(first),
            lambda: on_host,
            lambda *_: lambda vector: {"x": np.array(vector)},
            [np.dtype(float)],
            [first.shape],
            ["x"],
            make_initial_point_fn=lambda seed: vectors[seed % size.chains].copy(),
        )
        options = {"chains": size.chains, "cores": 1, "seed": seed + 1, "progress_bar": False}
        options |= {"draws": size.draws, "tune": size.warmup, "low_rank_modified_mass_matrix": True}
        began = time.perf_counter()
        trace = nutpie.sample(model, **options)
        seconds = time.perf_counter() - began

        # Each gradient depends on the last, so that none is optimised away.
        loop = compiled(
            lambda x: jax.lax.fori_loop(0, count, lambda _, x: x + 1e-30 * evaluate(x)[1], x), first
        )
        least = min(timed(loop, vectors[0])[1] for _ in range(3)) / count * next(calls)
        draws = expansion.positions(trace.posterior["x"].values)
        return Run(draws, seconds, float(trace.sample_stats["n_steps"].sum()), least)

    return run


def original(case, size):
    """Byrne and Girolami's eigenmodel settings: 20 steps of 0.005 for U, 0.1 for λ, 0.001 for c.

    A step size for each block is the same as one step size and a mass for each ordinary block.
    """
    density, manifold, args = case.model
    masses = {"vectors": None, "values": np.full(3, (0.005 / 0.1) ** 2), "intercept": 25.0}
    kernel = gmc.hmc(lambda x: density(x, *args), manifold, 0.005, 20, metric=masses)

    def chain(key, position):
        def step(state, key):
            state = kernel.step(key, state)[0]
            return state, state.position

        return _scan(step, kernel.init(position), key, size.warmup + size.draws)[1]

    def inputs(seed):
        return jax.random.split(jax.random.key(seed), size.chains), starts(case, seed, size.chains)

    program = compiled(lambda *each: jax.lax.map(lambda one: chain(*one), each), *inputs(0))

    def run(seed):
        draws, seconds = timed(program, *inputs(seed))
        kept = jax.tree.map(lambda x: x[:, size.warmup :], draws)
        return Run(kept, seconds, 20.0 * size.chains * size.draws)

    return run


SAMPLERS = {
    "gmc_jax": ours,
    "BlackJAX NUTS, diagonal": functools.partial(blackjax_nuts, mass="diagonal"),
    "BlackJAX NUTS, dense": functools.partial(blackjax_nuts, mass="dense"),
    "BlackJAX NUTS, low rank": functools.partial(blackjax_nuts, mass="low rank"),
    "nutpie": nutpie_low_rank,
    "NumPyro NUTS": numpyro_nuts,
    "BlackJAX ChEES": blackjax_chees,
    "original algorithm": original,
}
