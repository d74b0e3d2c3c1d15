"""Smallest ESS per second against every peer: `python -m benchmarks.race --help`."""

import argparse
import functools
import importlib
import json
import multiprocessing
import os
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks import outsiders, report
from benchmarks.cases import CASES, available, starts
from benchmarks.expansion import Expansion
from benchmarks.measure import (
    MORE_OPTIONS,
    Size,
    machine,
    means_and_errors,
    smallest_ess,
    use_cores,
)
from benchmarks.samplers import SAMPLERS
from gmc_jax.runtime.effort import SMALL_ARRAYS, Effort

DENSE, CHEES = "BlackJAX NUTS, dense", "BlackJAX ChEES"
PEERS = [
    "BlackJAX NUTS, low rank",
    "nutpie",
    CHEES,
    "BlackJAX NUTS, diagonal",
    DENSE,
    "NumPyro NUTS",
]
SPHERES = ["vmf-3", "vmf-1000", "bingham"]
SMALL_ENOUGH_FOR_MICI = ["vmf-3", "bingham"]
# With over 300 parameters, warm-up has too few draws for a dense mass matrix.
TOO_LARGE_FOR_DENSE = [
    "vmf-1000",
    "ppca-digits",
    "eigenmodel-protein",
    "garage",
    "small-grid",
    "weather",
    "mcmurdo",
]
# Their gradients are costly, so the peers get half the warm-up, which is to their gain.
COSTLY = ["eigenmodel-protein", "garage", "small-grid", "camera", "weather"]
QUICK_CASES = ["vmf-3", "bingham", "ppca-cancer"]


def entrants(name, options):
    """Each sampler of a case, with its builder and the size of its run."""
    size = Size(options.chains, options.warmup // (1 + (name in COSTLY)), options.draws)
    peers = options.peers if options.chains <= 8 else [CHEES]
    peers = [p for p in peers if p != DENSE or name not in TOO_LARGE_FOR_DENSE]
    peers = peers[:2] if options.quick else peers
    chosen = {label: (SAMPLERS[label], size) for label in [report.OURS, *peers]}
    if not options.outsiders:
        return chosen
    if name == "eigenmodel-protein":
        chosen[report.BASELINE] = (SAMPLERS[report.BASELINE], size)
    if name in SMALL_ENOUGH_FOR_MICI:
        for label, adapts in (("Mici", False), ("Mici, adapted metric", True)):
            chosen[label] = (
                functools.partial(outsiders.mici, adapts_metric=adapts),
                Size(2, 150, 150),
            )
    if name in SPHERES and options.geosss:
        chosen["geosss"] = (
            functools.partial(outsiders.geosss, python=options.geosss),
            Size(4, 5000, 5000),
        )
    return chosen


def prepare(case, label, size, options):
    """No sampler's clock runs while its package is imported or its starts are made."""
    if label in PEERS:
        importlib.import_module(label.split()[0].lower())
    if options.light_peers:
        MORE_OPTIONS.update(Effort(SMALL_ARRAYS, plain_sums=True).options())
    jax.block_until_ready((jax.random.key(0), starts(case, 0, size.chains)))
    if label != report.OURS:
        Expansion(case)


def compete(pipe, name, label, seeds, options):
    jax.config.update("jax_enable_x64", True)
    case, (build, size) = CASES[name](options.data), entrants(name, options)[label]
    prepare(case, label, size, options)
    began = time.perf_counter()
    run = build(case, size)
    compilation = time.perf_counter() - began
    for seed in seeds:
        outcome = run(seed)
        if hasattr(run, "compilation") and seed == seeds[0]:
            compilation = run.compilation()
        watched = case.watch(jax.tree.map(np.asarray, outcome.draws))
        means, errors = means_and_errors(watched)
        score = {"case": name, "sampler": label, "seed": seed, "ess": smallest_ess(watched)}
        score["squares_ess"] = smallest_ess((watched - means) ** 2)
        score |= {"means": means.tolist(), "errors": errors.tolist(), "reference": case.reference}
        pipe.send(score | outcome._asdict() | {"draws": None, "compilation": compilation})


def scores_of(name, label, seeds, options):
    """In a process of its own, so that a run can be stopped and no sampler inherits a cache."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=compete, args=(sender, name, label, seeds, options))
    process.start()
    sender.close()
    try:
        for seed in seeds:
            try:
                if not receiver.poll(options.limit * (1 + 2 * (label == report.OURS))):
                    raise TimeoutError(f"stopped at {options.limit} s")
                score = receiver.recv()
            except (EOFError, TimeoutError) as error:
                yield {
                    "case": name,
                    "sampler": label,
                    "seed": seed,
                    "fault": str(error) or "failed",
                }
                return
            print(
                f"{name}, {label}: ESS {score['ess']:.0f} in {score['seconds']:.2f} s", flush=True
            )
            yield score
    finally:
        process.kill()


def race(name, options):
    labels = entrants(name, options)
    counts = {
        label: options.seeds if label == report.OURS else options.peer_seeds for label in labels
    }
    return [
        s for label, count in counts.items() for s in scores_of(name, label, range(count), options)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=".", help="the folder of the public data sets")
    parser.add_argument("--quick", action="store_true", help="three cases, two peers, one seed")
    parser.add_argument("--cases", nargs="+", choices=CASES)
    for name, default in (("chains", 4), ("warmup", 1000), ("draws", 1000), ("seeds", 3)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--peer-seeds", type=int, default=1)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument(
        "--outsiders", action="store_true", help="add Mici and the original algorithm"
    )
    parser.add_argument(
        "--light-peers", action="store_true", help="compile the peers with our quicker options"
    )
    parser.add_argument("--merge", nargs="+", type=Path, help="only report on these .json files")
    parser.add_argument("--limit", type=int, default=600, help="seconds for one run")
    parser.add_argument(
        "--geosss", metavar="PYTHON", help="with --outsiders, an interpreter that has geosss"
    )
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results/race"))
    options = parser.parse_args()
    names = options.cases or list(QUICK_CASES if options.quick else CASES)
    options.seeds = 1 if options.quick else options.seeds
    use_cores(1)
    # This process makes pilot runs, and must leave a GPU's memory to the others.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    scores = [score for path in options.merge or () for score in json.loads(path.read_text())]
    for name in available([] if options.merge else names, options.data):
        scores += race(name, options)
        options.output.with_suffix(".json").write_text(json.dumps(scores))
    heading = (
        f"{options.chains} chains, float64, one core. {machine('blackjax', 'numpyro', 'nutpie')}"
    )
    print(report.write(scores, heading, options.output))


if __name__ == "__main__":
    main()
