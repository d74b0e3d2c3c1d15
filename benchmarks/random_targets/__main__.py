"""How often the defaults are right on random targets: `python -m benchmarks.random_targets`."""

import argparse
import json
import time
from pathlib import Path

from benchmarks.measure import COMPILATION_CACHE, machine
from benchmarks.random_targets.doors import DOORS, TRACED
from benchmarks.random_targets.families import FAMILIES
from benchmarks.random_targets.judge import CRASHED, SILENT, VERDICTS
from benchmarks.random_targets.runs import counts, failures, run_all

_RUNS = dict.fromkeys(DOORS, 8) | {"plain": 48} | dict.fromkeys(("evidence", *TRACED), 16)


def plan(options):
    """Each door has seeds of its own, unless the doors are named."""
    if options.doors:
        return {door: (options.seed, options.runs or _RUNS[door]) for door in options.doors}
    step = options.runs or max(_RUNS.values())
    return {x: (options.seed + k * step, options.runs or _RUNS[x]) for k, x in enumerate(DOORS)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, metavar="NAME")
    parser.add_argument("--doors", nargs="+", choices=DOORS)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--runs", type=int, help="of each family through each door")
    parser.add_argument("--warned", action="store_true", help="list the runs that warn too")
    parser.add_argument("--jobs", type=int, default=2, help="processes at once")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results/random_targets.json"))
    options, began = parser.parse_args(), time.monotonic()
    plans = dict.fromkeys(options.families or FAMILIES, plan(options))
    runs = run_all(plans, options.jobs, **COMPILATION_CACHE)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(json.dumps([x._asdict() for x in runs]), "utf-8")
    listed = failures(runs, VERDICTS[1:] if options.warned else (SILENT, CRASHED))
    print("\n".join(listed), counts(runs, "family"), counts(runs, "door"), sep="\n\n")
    print(f"\n{time.monotonic() - began:.0f} s; {machine()}")
    raise SystemExit(bool(failures(runs)))


if __name__ == "__main__":
    main()
