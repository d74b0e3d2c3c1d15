"""Calls under jit and vmap: `python -m benchmarks.traced first-call`, `frames`, and others."""

import argparse
import dataclasses
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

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
from benchmarks.models import cases
from benchmarks.models.data_sets import KINDS
from benchmarks.suite import PROBLEMS
from gmc_jax.kernels.retry import Retrying

CASES = ["vmf-3", "ppca-cancer"]
WAYS = (
    "plain",
    "under jit",
    "with compiler_options",
    "warm",
    "with no warm-up",
    "with modes=False",
)


def first_call(name, way, folder):
    """In CPU seconds."""
    jax.config.update("jax_enable_x64", True)
    problem = PROBLEMS[name](folder)

    def run(key, args, warm=None):
        start = {"initial_position": problem.start} if warm is None else {"warm_start": warm}
        start |= {"modes": False} if way == WAYS[5] else {}
        count = 0 if way == WAYS[4] else None
        return gmc.sample(
            key, *problem[:2], args=args, num_warmup=None if warm is None else count, **start
        )

    given = (jax.random.key(0), problem.args)
    if way in WAYS[3:5]:
        given = (*given, run(*given))
    if way != WAYS[0]:
        run = jax.jit(run, compiler_options=gmc.compiler_options() if way == WAYS[2] else None)
    jax.block_until_ready(given)
    began = time.process_time()
    jax.block_until_ready(run(*given))
    return time.process_time() - began


def first_calls(names, folder):
    use_one_core()
    print(f"{machine()}\n{table(['case', *WAYS], [])}")
    for name in names:
        seconds = [in_new_process("benchmarks.traced", name, way, folder) for way in WAYS]
        print(table_row([name, *map(figure, seconds)]), flush=True)


_POINTS = np.random.default_rng(0).uniform(-1, 1, (30, 3))


def _projected(pose):
    seen = _POINTS @ pose[:3, :3].T + pose[:3, 3]
    return 500 * seen[:, :2] / seen[:, 2:]


def camera(pose, pixels):
    """Known points, seen to half a pixel."""
    return -2 * jnp.sum((_projected(pose) - pixels) ** 2)


def camera_frames(count):
    """Poses that differ by turns of about half a radian, and what each sees."""
    rng, poses = np.random.default_rng(1), np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(rng.normal(0, 0.3, (count, 3))).as_matrix()
    poses[:, :3, 3] = rng.normal([0, 0, 6], 0.5, (count, 3))
    return poses, np.stack([*map(_projected, poses)]) + rng.normal(0, 0.5, (count, len(_POINTS), 2))


def frames(count=24):
    """A camera's pose in each, from one warm start."""
    (poses, pixels), space = camera_frames(count), gmc.RigidMotion(3)
    start = gmc.sample(
        jax.random.key(0), camera, space, args=(pixels[0],), initial_position=poses[0]
    )
    run = jax.vmap(lambda key, own: gmc.sample(key, camera, space, args=(own,), warm_start=start))
    batch = jax.jit(run)(jax.random.split(jax.random.key(1), count), pixels)
    row = [count, figure(batch.stats["n_steps"].mean()), len(batch.untrusted())]
    return table(["frames", "gradients a draw", "runs that warn"], [row])


def _median_seconds(*call):
    return np.median([timed(*call)[1] for _ in range(4)][1:])


def derivatives():
    """Of a compiled call, in its data."""
    rows, key = [], jax.random.key(0)
    for name in list(KINDS)[:2]:
        model, data = KINDS[name][:2], KINDS[name].data(1)[0]

        def first_entry(position, _):
            return jax.tree.leaves(position)[0].ravel()[0]

        def mean(own, model=model):
            return gmc.expectation(key, first_entry, *model, args=(own,)).value

        def evidence(own, model=model):
            return gmc.evidence(key, *model, args=(own,)).log_evidence

        for function in (mean, evidence):
            programs = (jax.jit(x) for x in (function, jax.value_and_grad(function)))
            seconds = [np.median([timed(x, data)[1] for _ in range(21)]) for x in programs]
            rows.append([name, function.__name__, *(figure(1000 * x) for x in seconds)])
    return table(["model", "of its", "value, ms", "with the gradient, ms"], rows)


def retries(chains=4096):
    """A run that retries and one that may not, from the same tuning."""
    rows = []
    for name in ("vmf-3", "banana", "hyperbola"):
        problem = PROBLEMS[name](".")

        def run(problem=problem, **options):
            return gmc.sample(
                jax.random.key(0),
                *problem[:2],
                args=problem.args,
                num_chains=chains,
                num_samples=100,
                **options,
            )

        start = run()
        never = dataclasses.replace(
            start, _checkpoint=start._checkpoint._replace(retrying=Retrying(np.int32(0)))
        )
        seconds = [
            _median_seconds(lambda x=x: run(warm_start=x, num_warmup=0)) for x in (start, never)
        ]
        rows.append([name, *map(figure, (start.stats["retries"].mean(), *seconds))])
    return table(["model", "retries in a transition", "with them, s", "without, s"], rows)


TABLES = {"frames": frames, "derivatives": derivatives, "retries": retries}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=["first-call", *TABLES], default="first-call")
    parser.add_argument("--data", default=".")
    parser.add_argument("--cases", nargs="+", choices=cases.CASES, default=CASES)
    warnings.simplefilter("ignore", gmc.SamplingWarning)
    options = parse_or_answer(parser, first_call)
    if options.what != "first-call":
        print(TABLES[options.what]())
    else:
        first_calls(options.cases, options.data)


if __name__ == "__main__":
    main()
