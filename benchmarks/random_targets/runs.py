"""Many runs, with a process for each family, and their counts."""

import collections
import json
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks.measure import in_new_process, table
from benchmarks.random_targets.judge import CRASHED, SILENT, VERDICTS, Judged, judge


def run_all(plans, jobs, **environment):
    """`plans` has, for each family, the first seed and the number of seeds of each door."""

    def run(name):
        return in_new_process(__spec__.name, name, plans[name], **environment)

    with ThreadPoolExecutor(jobs) as pool:
        return [Judged(*each) for found in pool.map(run, plans) for each in found]


def counts(runs, field):
    tally = collections.defaultdict(collections.Counter)
    for name, run in [*((getattr(x, field), x) for x in runs), *(("all", x) for x in runs)]:
        tally[name][run.verdict] += 1
    rows = [[name, own.total(), *(own[x] for x in VERDICTS)] for name, own in tally.items()]
    return table([field, "runs", *VERDICTS], rows)


def failures(runs, verdicts=(SILENT, CRASHED)):
    return [
        f"--families {x.family} --doors {x.door} --seed {x.seed} --runs 1: {x.verdict}; {x.detail}"
        for x in runs
        if x.verdict in verdicts
    ]


if __name__ == "__main__":
    family, doors = json.loads(sys.argv[-1])
    seeds = [(door, first + k) for door, (first, count) in doors.items() for k in range(count)]
    print(json.dumps([judge(family, *each) for each in seeds]))
