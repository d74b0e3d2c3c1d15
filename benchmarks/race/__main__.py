"""Smallest ESS per second against every peer: `python -m benchmarks.race --help`."""

import argparse
import itertools
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

from benchmarks.measure import machine, use_one_core
from benchmarks.models.cases import EVERY_CASE, available
from benchmarks.race import report
from benchmarks.race.field import entrants
from benchmarks.race.runs import scores_of
from benchmarks.race.samplers import SAMPLERS
from gmc_jax.common.machine import num_cores

QUICK_CASES = ["vmf-3", "bingham", "ppca-cancer"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=".", help="the folder of the public data sets")
    parser.add_argument("--quick", action="store_true", help="three cases, and one key")
    parser.add_argument("--cases", nargs="+", choices=EVERY_CASE)
    for name, default in (("chains", 4), ("warmup", 1000), ("draws", 1000), ("keys", 3)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, help="these, on every case")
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
        labels = options.samplers or entrants(name)
        return [score for label in labels for score in scores_of(name, label, options)]

    with ThreadPoolExecutor(options.jobs, initializer=lambda: use_one_core(next(cores))) as pool:
        for more in pool.map(race, names):
            scores += more
            options.output.with_suffix(".json").write_text(json.dumps(scores))
    heading = (
        f"{options.chains} chains, float64, one core. {machine('blackjax', 'nutpie', 'stanli')}"
    )
    print(report.write(scores, heading, options.output))


if __name__ == "__main__":
    main()
