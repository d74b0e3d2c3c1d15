"""One sampler on one case, in a process of its own."""

import importlib
import multiprocessing
import time
import warnings

import jax
import numpy as np

from benchmarks.expansion import Expansion
from benchmarks.measure import (
    MORE_OPTIONS,
    Size,
    largest_r_hat,
    means_and_errors,
    smallest_ess,
)
from benchmarks.models.cases import EVERY_CASE, starts
from benchmarks.race.field import JITTED, OURS
from benchmarks.race.samplers import SAMPLERS
from gmc_jax.manifolds.layout import Layout
from gmc_jax.runtime.density import trace_density
from gmc_jax.runtime.effort import for_sampling

# Their gradients are costly, so the peers get half the warm-up, which is to their gain.
COSTLY = ["eigenmodel-protein", "garage", "small-grid", "camera", "weather"]
COSTLY += ["item_responses", "wandering_direction", "kitti_05"]
# A run that takes longer than this many seconds has no further keys.
_LONG = 20
# Times the limit. Within the usual one no good peer finishes, which would flatter us.
_PATIENCE = {"garage": 3, "item_responses": 4}


def prepare(case, label, size):
    """No clock runs while a package is imported or starts are made. Peers get our options."""
    jax.block_until_ready((jax.random.key(0), starts(case, 0, size.chains)))
    if label != OURS:
        importlib.import_module(label.split()[0].rstrip(",").lower())
        density, manifold, args = case.model
        code = trace_density(density, Layout.of(manifold), args).code
        MORE_OPTIONS.update(for_sampling(code, Expansion(case).size, size.chains).options())


def compete(pipe, name, label, options):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, in the scores of a frozen chain
    case, is_peer = EVERY_CASE[name](options.data), label not in (OURS, JITTED)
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
