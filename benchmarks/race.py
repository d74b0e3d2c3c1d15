"""Smallest ESS per second against every peer: `python -m benchmarks.race --help`."""

import argparse
import functools
import json
import multiprocessing
import time
from pathlib import Path

import jax
import numpy as np

from benchmarks import outsiders, report
from benchmarks.cases import CASES, available
from benchmarks.measure import Size, machine, means_and_errors, smallest_ess, use_cores
from benchmarks.samplers import SAMPLERS

JAX_PEERS = ["BlackJAX NUTS, diagonal", "BlackJAX NUTS, dense", "NumPyro NUTS", "BlackJAX ChEES"]
SPHERES = ["vmf-3", "vmf-1000", "bingham"]
SMALL_ENOUGH_FOR_MICI = ["vmf-3", "bingham"]
# With over 300 parameters, warm-up has too few draws for a dense mass matrix.
TOO_LARGE_FOR_DENSE = ["vmf-1000", "ppca-digits", "eigenmodel-protein"]
QUICK_CASES = ["vmf-3", "bingham", "ppca-cancer"]
# After the first seed, only peers this close to the best one run the other seeds.
CLOSE = 1.25


def entrants(name, options):
    """Each sampler of a case, with its builder and the size of its run."""
    # A gradient of the protein network costs over ten times that of any other case.
    shrink = 2 if name == "eigenmodel-protein" else 1
    size = Size(options.chains, options.warmup // shrink, options.draws // shrink)
    peers = JAX_PEERS if options.chains <= 8 else JAX_PEERS[-1:]
    peers = [p for p in peers if "dense" not in p or name not in TOO_LARGE_FOR_DENSE]
    peers = peers[:2] if options.quick else peers
    chosen = {label: (SAMPLERS[label], size) for label in [report.OURS, *peers]}
    if options.quick or options.chains > 8:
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


def compete(pipe, name, label, seeds, options):
    jax.config.update("jax_enable_x64", True)
    case, (build, size) = CASES[name](options.data), entrants(name, options)[label]
    began = time.perf_counter()
    run = build(case, size)
    compilation = time.perf_counter() - began
    for seed in seeds:
        outcome = run(seed)
        if hasattr(run, "compilation") and seed == seeds[0]:
            compilation = run.compilation(outcome)
        watched = case.watch(jax.tree.map(np.asarray, outcome.draws))
        means, errors = means_and_errors(watched)
        score = {"case": name, "sampler": label, "seed": seed, "ess": smallest_ess(watched)}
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
                if not receiver.poll(options.limit):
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
    seeds = list(range(options.seeds))
    scores = list(scores_of(name, report.OURS, seeds, options))
    peers = [label for label in entrants(name, options) if label != report.OURS]
    for label in peers:
        scores += scores_of(name, label, seeds[:1], options)
    speeds = {
        label: report.speed(scores, name, label) for label in peers if label != report.BASELINE
    }
    for label, speed in speeds.items():
        if seeds[1:] and speed > max(speeds.values()) / CLOSE:
            scores += scores_of(name, label, seeds[1:], options)
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=".", help="the folder of protein270_edges.csv")
    parser.add_argument("--quick", action="store_true", help="three cases, two peers, one seed")
    parser.add_argument("--cases", nargs="+", choices=CASES)
    for name, default in (("chains", 4), ("warmup", 1000), ("draws", 1000), ("seeds", 3)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--limit", type=int, default=600, help="seconds for one run")
    parser.add_argument("--geosss", metavar="PYTHON", help="an interpreter that has geosss")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results/race"))
    options = parser.parse_args()
    names = options.cases or list(QUICK_CASES if options.quick else CASES)
    options.seeds = 1 if options.quick else options.seeds
    use_cores(1)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    scores = []
    for name in available(names, options.data):
        scores += race(name, options)
        options.output.with_suffix(".json").write_text(json.dumps(scores))
    # Only now, since starting a GPU here would take its memory from the runs.
    heading = (
        f"{options.chains} chains, float64, one core. {machine('blackjax', 'numpyro', 'mici')}"
    )
    print(report.write(scores, heading, options.output))


if __name__ == "__main__":
    main()
