"""Where the time goes: in one step of the loop, and in a whole call with many chains."""

import collections
import contextlib
import functools
from unittest import mock

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.devices.loops import LOOPS, affordable_chains, runner_after, warmed
from benchmarks.measure import figure, timed
from benchmarks.models import cases
from gmc_jax.runtime import programs, workers

HEADER = ["loop", "chains", "µs", "largest change in a repeated draw"]
PARTS, CALLS = ["part", "seconds"], ["device", "first call, s", "repeated, s"]
TIMED = ["Sphere(3)", "Stiefel(30, 3), joint", "Unitary(3)", "SpecialUnitary(3)", "2,500 poses"]
_DRAWS, _REPEATS = 50, 5


def _ready(name, result, model, num_chains):
    runner, state = runner_after(result, model, num_chains)
    program, (*inputs, segment) = runner.prepare(state), runner.loop(state)[1]
    count, inputs = min(_DRAWS, runner.capacity), jax.device_put(inputs)
    program.wait()

    def once():
        (_, (kept, *_)), seconds = timed(program, *inputs, segment._replace(end=np.int32(count)))
        draws, stats = jax.tree.map(np.asarray, kept).unpack()
        return seconds / stats["n_steps"][:, :count].max(0).sum(), draws[:, :count]

    def row():
        seconds, draws = zip(*(once() for _ in range(_REPEATS)), strict=True)
        change = f"{np.abs(draws - draws[0]).max():.1g}"
        return [name, f"{runner.group_size:,}", figure(1e6 * np.median(seconds)), change]

    return row


def rows(name, counts):
    make, metric = LOOPS[name]
    model = make()
    result, counts = warmed(model, metric), {affordable_chains(model, x) for x in counts}
    return (row() for row in [_ready(name, result, model, x) for x in sorted(counts)])


def first_calls():
    """Of bingham, with nothing compiled beforehand."""
    model = cases.bingham().model
    for device in dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]):
        with jax.default_device(device):
            run = functools.partial(gmc.sample, jax.random.key(0), *model[:2], args=model.args)
            yield [device.device_kind, *(figure(timed(run)[1]) for _ in range(2))]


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

    def parts():
        with contextlib.ExitStack() as stack:
            stack.enter_context(timing(programs.Program, "__call__", "compiled code"))
            stack.enter_context(timing(workers, "fetch", "copies from the device"))
            stack.enter_context(timing(gmc.results.result, "doubts_of", "checks of the draws"))
            whole = timed(run)[1]
        yield from ([label, figure(seconds)] for label, seconds in spent.items())
        yield [f"the whole call, of {num_chains:,} chains", figure(whole)]

    run()
    return parts()
