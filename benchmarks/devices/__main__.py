"""Exactness and speed on JAX's default device, in float32, within eight minutes."""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from benchmarks.devices import exact, race, steps
from benchmarks.devices.loops import force_accelerator
from benchmarks.measure import machine, table, table_row
from gmc_jax.common.machine import num_cores

MODULES = {"exact": exact, "race": race, "steps": steps}
PARTS = ("exact", "race", "batch", "steps")


class Section(NamedTuple):
    title: str
    header: list
    jobs: list  # each is a module, a function of it that yields rows, and its arguments
    weight: float  # of each job, in the time that is left
    at_once: bool = False  # only what is not timed


def sections(options):
    def is_installed(name):
        return importlib.util.find_spec(name) is not None

    racers = [name for name in options.racers if is_installed(race.RACERS[name])]
    cases = options.cases or ["bingham"] + ["ppca-cancer"] * is_installed("sklearn")
    spaces, few, many = options.spaces, min(options.chains), max(options.chains)
    shares = [spaces[k :: options.jobs] for k in range(min(options.jobs, len(spaces)))]
    exactness = [["exact", "rows", share] for share in shares]
    timings = [["steps", "rows", name, [few, min(many, 4096)]] for name in options.steps]
    races = [
        [["race", "chains", case, x, options.chains, options.draws] for x in racers]
        for case in cases
    ]
    batches = [["race", "batch", x, options.data_sets, options.draws] for x in racers]
    found = {
        "exact": [Section("Exactness", exact.HEADER, exactness, 4 / len(shares), True)],
        "race": [Section(x, race.HEADER, jobs, 1.5) for x, jobs in zip(cases, races, strict=True)],
        "batch": [Section(f"{options.data_sets:,} data sets", race.HEADER, batches, 1)],
        "steps": [
            Section("One gradient of all chains", steps.HEADER, timings, 1),
            Section(
                f"A call with {many:,} chains",
                ["part", "seconds"],
                [["steps", "profile", many]],
                0.7,
            ),
        ],
    }
    return [section for part in options.only for section in found[part]]


def run_job(job, seconds, is_forced):
    """Its own process prints the rows. Gives whether it neither failed nor found a wrong answer."""
    command = [sys.executable, "-m", "benchmarks.devices", "--call", json.dumps(job)]
    command += ["--accelerator"] * is_forced
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    label = ", ".join(map(str, job[2:4]))[:60]
    try:
        return subprocess.run(command, timeout=seconds, env=environment).returncode == 0
    except subprocess.TimeoutExpired:
        print(table_row([label, f"the rest was stopped after {seconds:.0f} s"]), flush=True)
        return job[0] != "exact"


def call(module, function, *arguments):
    warnings.simplefilter("ignore")
    is_right = True
    for row in getattr(MODULES[module], function)(*arguments):
        print(table_row(row), flush=True)
        is_right &= exact.WRONG not in row
    return is_right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seconds", type=float, default=460, help="for all of it")
    parser.add_argument("--accelerator", action="store_true", help="run a GPU's programs on a CPU")
    parser.add_argument("--chains", type=int, nargs="+", default=[1024, 4, 16_384, 64])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--cases", nargs="+", choices=race.CASES)
    parser.add_argument("--racers", nargs="+", choices=race.RACERS, default=list(race.RACERS))
    parser.add_argument("--spaces", nargs="+", choices=exact.TARGETS, default=list(exact.TARGETS))
    parser.add_argument("--steps", nargs="+", choices=steps.LOOPS, default=steps.TIMED)
    parser.add_argument("--jobs", type=int, default=min(num_cores(), 8), help="checks at once")
    parser.add_argument("--call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        if options.accelerator:
            force_accelerator()
        sys.exit(not call(*json.loads(options.call)))
    end, plan = time.monotonic() + options.seconds, sections(options)
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    print(machine() + "; an accelerator's programs" * options.accelerator)
    weight, outcomes = sum(x.weight * len(x.jobs) for x in plan), []
    for section in plan:
        print(f"\n{section.title}\n\n{table(section.header, [])}", flush=True)
        for jobs in [section.jobs] if section.at_once else [[job] for job in section.jobs]:
            share = section.weight * len(jobs)
            given = (max(end - time.monotonic(), 0) * share / weight, options.accelerator)
            with ThreadPoolExecutor(len(jobs)) as pool:
                outcomes += [pool.submit(run_job, job, *given) for job in jobs]
            weight -= share
    if not all(outcome.result() for outcome in outcomes):
        sys.exit("A job failed, or a check of exactness was wrong or had no time.")


if __name__ == "__main__":
    main()
