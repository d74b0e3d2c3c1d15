"""Whether a change of warm-up is safe to keep: `python -m benchmarks.gate --data DIR`.

It runs some random targets, and the suite with a few keys, beside the figures in gate.json. It
counts gradients and no seconds, so those hold on any machine but for rounding.
"""

import argparse
import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from scipy.stats import gmean

import gmc_jax as gmc
from benchmarks import suite
from benchmarks.devices import loops
from benchmarks.measure import COMPILATION_CACHE, figure, in_new_process, machine, table
from benchmarks.random_targets.families import FAMILIES
from benchmarks.random_targets.judge import CRASHED, RIGHT, SILENT, VERDICTS
from benchmarks.random_targets.runs import failures, run_all

_STORED = Path(__file__).with_suffix(".json")
_KEYS = 4
_SEEDS = {"plain": (0, 16), "one-start": (16, 2), "warm": (18, 2), "evidence": (20, 2)}
_MORE_SEEDS = {
    "poses": {"jit": (24, 8)},
    "peaks-3": {"vmap": (24, 8)},
    "walls": {"numpyro": (24, 4)},
}
_LOOPS = {
    "Sphere(3)": gmc.Sphere(3),
    "SpecialOrthogonal(3)": gmc.SpecialOrthogonal(3),
    "Stiefel(30, 3)": gmc.Stiefel(30, 3),
}
# float32 cannot hold it.
_LEFT_OUT = {"gp_pois_regr"}
# Another machine rounds otherwise, which changes a figure as other keys would.
_LOSS_IN_ALL, _LOSS_OF_ONE, _MORE_WARNED = 0.9, 0.4, 0.02


def run_suite(folder, jobs):
    def figures(name):
        call = (name, "float32", _KEYS, folder)
        runs = in_new_process("benchmarks.suite", *call, **COMPILATION_CACHE)
        if isinstance(runs, str):
            print(f"Skipping {name}: {runs}")
            return None
        return {
            "right": sum(map(suite.is_good, runs)),
            "silent": sum(map(suite.is_quietly_wrong, runs)),
            "rate": round(np.median([1000 * x["ess"] / x["gradients"] for x in runs]), 2),
        }

    names = [name for name in suite.PROBLEMS if name not in suite.COSTLY | _LEFT_OUT]
    with ThreadPoolExecutor(jobs) as pool:
        return {k: x for k, x in zip(names, pool.map(figures, names), strict=True) if x}


def kernels():
    """Of each loop on a CPU. Each takes about 10 ms to compile."""

    def count(model):
        runner, state = loops.runner_after(loops.warmed(model, "auto"), model, 4)
        advance, examples = runner.loop(state)
        compiled = (
            jax.jit(advance, compiler_options=gmc.compiler_options()).lower(*examples).compile()
        )
        return compiled.as_text().count(" fusion(")

    return {name: count(loops.pulled(space)) for name, space in _LOOPS.items()}


def losses(now, before):
    """A sentence for each way in which `now` is worse."""
    for verdict in (SILENT, CRASHED):
        if now["random"][verdict] > before["random"][verdict]:
            yield f'More random targets are counted as "{verdict}".'
    if now["random"][RIGHT] < before["random"][RIGHT] - _MORE_WARNED * sum(now["random"].values()):
        yield "Fewer random targets are right with no warning."
    pairs = {k: (x, before["suite"][k]) for k, x in now["suite"].items() if k in before["suite"]}
    for name, (new, old) in pairs.items():
        if new["silent"] > old["silent"]:
            yield f"{name} is wrong in silence more often."
        if new["rate"] < _LOSS_OF_ONE * old["rate"]:
            yield f"{name} has {new['rate'] / old['rate']:.2f} of its ESS per gradient."
    if sum(old["right"] - new["right"] for new, old in pairs.values()) > _MORE_WARNED * _KEYS * len(
        pairs
    ):
        yield "Fewer runs of the suite are right with no warning."
    if (ratio := gmean([new["rate"] / old["rate"] for new, old in pairs.values()])) < _LOSS_IN_ALL:
        yield f"The suite has {ratio:.2f} of its ESS per gradient."


def report(now, before):
    rows, ratios = [], []
    for name, new in now["suite"].items():
        old = before["suite"].get(name, dict.fromkeys(new, np.nan))
        ratios.append(new["rate"] / old["rate"])
        counts = (f"{new[k]} ({old[k]})" for k in ("right", "silent"))
        rows.append(
            [name, *counts, f"{figure(new['rate'])} ({figure(old['rate'])})", figure(ratios[-1])]
        )
    header = ["model", f"right, of {_KEYS}", "wrong in silence", "ESS per 1,000 gradients", "ratio"]
    rows.append(["geometric mean", "", "", "", figure(gmean(ratios, nan_policy="omit"))])
    random = [f"{now['random'][x]} ({before['random'][x]})" for x in VERDICTS]
    opening = f"In brackets are the figures of {before['commit']}, on {before['machine']}."
    counts = [[name, f"{x} ({before['kernels'][name]})"] for name, x in now["kernels"].items()]
    tables = [(header, rows), (VERDICTS, [random]), (["loop", "kernels"], counts)]
    return "\n\n".join([opening, *(table(*x) for x in tables)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=".")
    parser.add_argument("--jobs", type=int, default=2, help="processes at once")
    parser.add_argument("--store", action="store_true", help="keep the figures as this commit's")
    options, began = parser.parse_args(), time.monotonic()
    plans = {name: _SEEDS | _MORE_SEEDS.get(name, {}) for name in FAMILIES}
    runs = run_all(plans, options.jobs, **COMPILATION_CACHE)
    now = {
        "random": {verdict: sum(x.verdict == verdict for x in runs) for verdict in VERDICTS},
        "suite": run_suite(options.data, options.jobs),
        "kernels": kernels(),
    }
    if options.store:
        commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], text=True).strip()
        stored = {"commit": commit, "machine": machine()} | now
        _STORED.write_text(json.dumps(stored, indent=1) + "\n", "utf-8")
    before = json.loads(_STORED.read_text("utf-8"))
    found = list(losses(now, before))
    print(*failures(runs), report(now, before), *found, sep="\n")
    print(f"\nThe gate is {'shut' if found else 'open'}, after {time.monotonic() - began:.0f} s.")
    raise SystemExit(bool(found))


if __name__ == "__main__":
    main()
