"""Where the time goes: in one step of the loop, and in a whole call with many chains."""

import collections
import contextlib
import time
from unittest import mock

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.devices.loops import LOOPS, affordable_chains, runner_after, warmed
from benchmarks.measure import figure, timed
from gmc_jax.runtime import programs, workers

HEADER = ["loop", "chains", "µs", "µs in CUDA graphs", "largest change in a draw"]
TIMED = ["Sphere(3)", "Stiefel(30, 3), joint", "Unitary(3)", "SpecialUnitary(3)", "2,500 poses"]
_DRAWS, _LONG = 50, 1.0


def _step(result, model, num_chains, cuda_graphs):
    runner, state = runner_after(result, model, num_chains, cuda_graphs)
    program, (*inputs, segment) = runner.prepare(state), runner.loop(state)[1]
    count, inputs = min(_DRAWS, runner.capacity), jax.device_put(inputs)
    segment = segment._replace(end=np.int32(count))
    seconds = []
    while len(seconds) < 3 and sum(seconds) < _LONG:
        (_, (kept, *_)), took = timed(program, *inputs, segment)
        seconds.append(took)
    draws, stats = jax.tree.map(np.asarray, kept).unpack()
    gradients = stats["n_steps"][:, :count].max(0).sum()
    return runner.group_size, 1e6 * min(seconds) / gradients, draws[:, :count]


def rows(name, counts):
    make, metric = LOOPS[name]
    model = make()
    result = warmed(model, metric)
    for count in sorted({affordable_chains(model, count) for count in counts}):
        chains, plain, draws = _step(result, model, count, False)
        graphed = ["-", "-"]
        if jax.default_backend() == "gpu":
            _, seconds, others = _step(result, model, count, True)
            graphed = [figure(seconds), f"{np.abs(others - draws).max():.1g}"]
        yield [name, f"{chains:,}", figure(plain), *graphed]


def profile(num_chains):
    """A repeated call on Sphere(10), of 200 draws. Each program is waited for, to time it."""
    spent = collections.Counter()

    def timing(owner, name, label):
        function = getattr(owner, name)

        def measured(*arguments):
            outcome, seconds = timed(function, *arguments)
            spent[label] += seconds
            return outcome

        return mock.patch.object(owner, name, measured)

    def run():
        options = {"num_chains": num_chains, "num_samples": 200}
        return gmc.sample(jax.random.key(0), lambda x: 10 * x[0], gmc.Sphere(10), **options)

    run()
    with contextlib.ExitStack() as stack:
        stack.enter_context(timing(programs.Program, "__call__", "compiled code"))
        stack.enter_context(timing(workers, "fetch", "copies from the device"))
        stack.enter_context(timing(gmc.results.result, "doubts_of", "checks of the draws"))
        began = time.perf_counter()
        run()
        whole = time.perf_counter() - began
    yield from ([label, figure(seconds)] for label, seconds in spent.items())
    yield ["the whole call", figure(whole)]
