"""Exactness and speed on JAX's default device, in float32."""

import argparse
import importlib.util
import json
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from benchmarks.devices import exact, race, steps
from benchmarks.devices.jobs import Job, wait_for_turn
from benchmarks.devices.loops import force_accelerator
from benchmarks.measure import machine, table, table_row
from gmc_jax.common.machine import num_cores

MODULES = {"exact": exact, "race": race, "steps": steps}
# The slowest to get ready come first.
PARTS = ("batch", "exact", "race", "steps", "first")


class Section(NamedTuple):
    title: str
    header: list
    calls: list


def sections(options):
    def is_installed(name):
        return importlib.util.find_spec(name) is not None

    racers = [name for name in options.racers if is_installed(race.RACERS[name])]
    cases = options.cases or ["bingham", "logistic"] + ["ppca-cancer"] * is_installed("sklearn")
    spaces, counts, draws = options.spaces, sorted(options.chains), options.draws
    checks = [["exact", "rows", spaces[k : k + 2]] for k in range(0, len(spaces), 2)]
    timings = [["steps", "rows", name, [counts[0], counts[-1]]] for name in options.steps]
    races = [[["race", "chains", case, x, counts, draws] for x in racers] for case in cases]
    batches = [["race", "batch", x, options.data_sets, draws] for x in racers if x != race.JITTED]
    found = {
        "exact": [Section("Exactness", exact.HEADER, checks)],
        "race": [Section(x, race.HEADER, calls) for x, calls in zip(cases, races, strict=True)],
        "batch": [Section(f"{options.data_sets:,} data sets", race.HEADER, batches)],
        "steps": [
            Section("One gradient of all chains", steps.HEADER, timings),
            Section("Parts of a call", steps.PARTS, [["steps", "profile", 4 * counts[-1]]]),
        ],
        "first": [Section("A default call", steps.CALLS, [["steps", "first_calls"]])],
    }
    return [section for part in options.only for section in found[part]]


def call(module, function, *arguments):
    warnings.simplefilter("ignore")
    rows, is_right = getattr(MODULES[module], function)(*arguments), True
    wait_for_turn()
    for row in rows:
        print(table_row(row), flush=True)
        is_right &= exact.WRONG not in row
    return is_right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--ready-seconds", type=float, default=3600, help="for all jobs to compile")
    parser.add_argument("--seconds", type=float, default=60, help="for each job's timings")
    parser.add_argument("--accelerator", action="store_true", help="run a GPU's programs on a CPU")
    parser.add_argument("--chains", type=int, nargs="+", default=[4, 256, 4096])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--cases", nargs="+", choices=race.CASES)
    parser.add_argument("--racers", nargs="+", choices=race.RACERS, default=list(race.RACERS))
    parser.add_argument("--spaces", nargs="+", choices=exact.TARGETS, default=list(exact.TARGETS))
    parser.add_argument("--steps", nargs="+", choices=steps.LOOPS, default=steps.TIMED)
    parser.add_argument("--jobs", type=int, default=num_cores(), help="that get ready at once")
    parser.add_argument("--call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        if options.accelerator:
            force_accelerator()
        sys.exit(not call(*json.loads(options.call)))
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    print(f"{machine()}; {num_cores()} cores" + "; an accelerator's programs" * options.accelerator)
    end, flags = time.monotonic() + options.ready_seconds, ["--accelerator"] * options.accelerator
    plan = [(section, [Job(x, flags) for x in section.calls]) for section in sections(options)]
    with ThreadPoolExecutor(options.jobs) as pool:
        everyone = [job for _, jobs in plan for job in jobs]
        list(pool.map(lambda job: job.get_ready(end - time.monotonic()), everyone))
    is_sound = True
    for section, jobs in plan:
        print(f"\n{section.title}\n\n{table(section.header, [])}", flush=True)
        for job in jobs:
            has_ended = job.print_rows(options.seconds)
            is_sound &= has_ended or (job.was_stopped and section.header != exact.HEADER)
    if not is_sound:
        sys.exit("A job failed, or a check of exactness was wrong or had no time.")


if __name__ == "__main__":
    main()
