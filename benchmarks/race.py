"""Smallest ESS per second against every peer: `python -m benchmarks.race --help`."""

import argparse
import importlib
import itertools
import json
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from benchmarks import report
from benchmarks.expansion import Expansion
from benchmarks.measure import (
    MORE_OPTIONS,
    Size,
    largest_r_hat,
    machine,
    means_and_errors,
    smallest_ess,
    use_one_core,
)
from benchmarks.models.cases import EVERY_CASE, available, starts
from benchmarks.samplers import SAMPLERS
from gmc_jax.common.machine import num_cores
from gmc_jax.manifolds.layout import Layout
from gmc_jax.runtime.density import trace_density
from gmc_jax.runtime.effort import for_sampling

# Their gradients are costly, so the peers get half the warm-up, which is to their gain.
COSTLY = ["eigenmodel-protein", "garage", "small-grid", "camera", "weather"]
COSTLY += ["item_responses", "wandering_direction", "kitti_05"]
QUICK_CASES = ["vmf-3", "bingham", "ppca-cancer"]
# A run that takes longer than this many seconds has no further keys.
_LONG = 60
# Times the limit. Within the usual one no good peer finishes, which would flatter us.
_PATIENCE = {"garage": 3, "item_responses": 4}


def prepare(case, label, size):
    """No clock runs while a package is imported or starts are made. Peers get our options."""
    jax.block_until_ready((jax.random.key(0), starts(case, 0, size.chains)))
    if label != report.OURS:
        importlib.import_module(label.split()[0].rstrip(",").lower())
        density, manifold, args = case.model
        code = trace_density(density, Layout.of(manifold), args).code
        MORE_OPTIONS.update(for_sampling(code, Expansion(case).size, size.chains).options())


def compete(pipe, name, label, options):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, in the scores of a frozen chain
    case, is_peer = EVERY_CASE[name](options.data), label != report.OURS
    case = case._replace(model=case.for_peers) if is_peer and case.for_peers else case
    warmup = options.warmup // (1 + (name in COSTLY))
    limit = options.limit * _PATIENCE.get(name, 1)
    size = Size(options.chains, warmup, options.draws, limit // options.chains)
    prepare(case, label, size)
    began = time.perf_counter()
    run = SAMPLERS[label](case, size)
    compilation = time.perf_counter() - began
    for seed in range(options.keys):
        outcome = run(seed)
        if hasattr(run, "compilation") and not seed:
            compilation = run.compilation()
        draws = outcome.draws
        draws = jax.vmap(jax.vmap(case.record))(draws) if is_peer and case.record else draws
        watched = case.watch(jax.tree.map(np.asarray, draws))
        means, errors = means_and_errors(watched)
        score = {"ess": smallest_ess(watched), "r_hat": largest_r_hat(watched)}
        score["squares_ess"] = smallest_ess((watched - means) ** 2)
        score |= {"means": means.tolist(), "errors": errors.tolist(), "reference": case.reference}
        pipe.send(score | outcome._asdict() | {"draws": None, "compilation": compilation})
        if outcome.seconds > _LONG:
            break


def scores_of(name, label, options):
    """In a process of its own, so that a run can be stopped and no sampler inherits a cache."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=compete, args=(sender, name, label, options))
    process.start()
    sender.close()
    try:
        while True:
            score = receiver.recv()
            print(
                f"{name}, {label}: ESS {score['ess']:.0f} in {score['seconds']:.2f} s", flush=True
            )
            yield {"case": name, "sampler": label} | score
    except EOFError:
        process.join()
        if process.exitcode:
            fault = "failed" if process.exitcode > 0 else "out of time"
            print(f"{name}, {label}: {fault}", flush=True)
            yield {"case": name, "sampler": label, "fault": fault}
    finally:
        process.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=".", help="the folder of the public data sets")
    parser.add_argument("--quick", action="store_true", help="three cases, and one key")
    parser.add_argument("--cases", nargs="+", choices=EVERY_CASE)
    for name, default in (("chains", 4), ("warmup", 1000), ("draws", 1000), ("keys", 3)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--limit", type=int, default=120, help="seconds for a peer's run")
    parser.add_argument("--jobs", type=int, default=1, help="cases at once, each on its own core")
    parser.add_argument("--report", type=Path, help="only report on this .json file")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results/race"))
    options = parser.parse_args()
    names = options.cases or list(QUICK_CASES if options.quick else EVERY_CASE)
    options.keys = 1 if options.quick else options.keys
    if not 1 <= options.jobs <= num_cores():
        parser.error(f"--jobs must be from 1 to the {num_cores()} cores of this machine")
    # This process makes pilot runs, and must leave a GPU's memory to the others.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    scores = json.loads(options.report.read_text()) if options.report else []
    names, cores = list(available([] if options.report else names, options.data)), itertools.count()

    def race(name):
        return [score for label in options.samplers for score in scores_of(name, label, options)]

    with ThreadPoolExecutor(options.jobs, initializer=lambda: use_one_core(next(cores))) as pool:
        for more in pool.map(race, names):
            scores += more
            options.output.with_suffix(".json").write_text(json.dumps(scores))
    heading = f"{options.chains} chains, float64, one core. {machine('blackjax', 'nutpie')}"
    print(report.write(scores, heading, options.output))


if __name__ == "__main__":
    main()
