"""How often the defaults are right, over many keys: `python -m benchmarks.suite --data DIR`."""

import argparse
import functools
import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.measure import (
    figure,
    in_new_process,
    lesser_ess,
    means_and_errors,
    parse_or_answer,
    table,
)
from benchmarks.models import cases
from benchmarks.models.data import MissingData
from benchmarks.models.funnels import FUNNELS
from benchmarks.models.hard import HARD
from benchmarks.models.posteriordb import POSTERIORDB
from benchmarks.models.problem import Problem
from benchmarks.models.published import PUBLISHED


def _of_race(name, folder):
    if name in PUBLISHED:
        logdensity, manifold, rough, watch, _ = PUBLISHED[name](folder)
        return Problem(logdensity, manifold, watch, start=rough)
    (logdensity, manifold, args), watch, start, reference, *_ = cases.CASES[name](folder)
    return Problem(logdensity, manifold, watch, args, start, *reference)


PROBLEMS = (
    {name: functools.partial(_of_race, name) for name in cases.CASES} | POSTERIORDB | HARD | FUNNELS
)
WITH_A_FUNNEL = {
    *FUNNELS,
    "diabetes",
    "eight_schools_centred",
    "accel_gp",
    "radon_mn",
    "election88",
}
# No rule of the warm-up is chosen on these.
HELD_OUT = {"ppca-digits", "eigenmodel-protein", "small-grid", "mcmurdo", "ark"}
HELD_OUT |= {"garch11", "gp_regr", "hmm_example", "nes2000", "sblrc", "radon_all", "antipode"}
HELD_OUT |= {"sparse_weights"}
# The quick form leaves these out.
COSTLY = {"eigenmodel-protein", "garage", "small-grid", "weather", "radon_all", "election88"}
COSTLY |= {"accel_gp", "eigenmodel-lesmis"}
# Chains that differ only by these give the same watched quantities.
_HARMLESS = {"symmetry"}
# A trace leaves no density with which to confirm one.
_HARMLESS_UNDER_JIT = {"possible_symmetry"}
_ERRORS = 5


def _sample(problem, key):
    return gmc.sample(key, *problem[:2], args=problem.args, initial_position=problem.start)


def measure(problem, seed, run=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = (run or functools.partial(_sample, problem))(jax.random.key(seed))
    kinds = {each.message.kind for each in caught if each.category is gmc.SamplingWarning}
    if run:
        kinds |= {x.kind for own in result.untrusted().values() for x in own} - _HARMLESS_UNDER_JIT
    values = problem.watch(jax.tree.map(lambda x: np.asarray(x, float), result.draws))
    squares = (values - values.mean((0, 1))) ** 2
    kept = float(np.asarray(result.stats["n_steps"], float).sum())
    return {
        "warnings": sorted(kinds - _HARMLESS - set(problem.due)),
        "ess": lesser_ess(values),
        "kept_gradients": kept,
        "gradients": kept + sum(row.gradients for row in result.warmup),
        "means": np.array(means_and_errors(values)).tolist(),
        "variances": np.array(means_and_errors(squares)).tolist(),
    }


def judge(problem, runs):
    """Mark each run. Where nothing is known of the answer, the runs' median stands for it."""
    means, variances = (np.array([run[name] for run in runs]) for name in ("means", "variances"))
    exact, error = np.median(means[:, 0], 0), np.median(means[:, 1], 0) / 2
    if problem.mean is not None:
        exact[: len(problem.mean)], error[: len(problem.mean)] = problem.mean, problem.error
    is_right = (np.abs(means[:, 0] - exact) <= _ERRORS * np.hypot(means[:, 1], error)).all(1)
    if problem.sd is not None:
        sd = np.asarray(problem.sd)
        found, noise = variances[..., : len(sd)].swapaxes(0, 1)
        noise = np.hypot(noise, 2 * sd * problem.error)
        is_right &= (np.abs(found - sd**2) <= _ERRORS * noise).all(1)
    return [
        {k: x for k, x in run.items() if k not in ("means", "variances")} | {"is_right": bool(flag)}
        for run, flag in zip(runs, is_right, strict=True)
    ]


def run_model(name, precision, keys, folder, is_traced=False):
    with jax.enable_x64(precision == "float64"):
        try:
            problem = PROBLEMS[name](folder)
        except MissingData as error:
            return str(error)
        plain = functools.partial(_sample, problem)
        run = jax.jit(plain, compiler_options=gmc.compiler_options()) if is_traced else None
        return judge(problem, [measure(problem, seed, run) for seed in range(keys)])


def is_good(run):
    """A warning of precision is the right outcome for a model that float32 cannot hold."""
    return (run["is_right"] and not run["warnings"]) or "precision" in run["warnings"]


def is_quietly_wrong(run):
    return not run["is_right"] and not run["warnings"]


def row(name, runs):
    rates = [1000 * run["ess"] / run["gradients"] for run in runs]
    kinds = sorted({kind for run in runs for kind in run["warnings"]})
    return [
        name + " (held out)" * (name in HELD_OUT),
        f"{sum(map(is_good, runs))} of {len(runs)}",
        sum(map(is_quietly_wrong, runs)),
        figure(np.median(rates)),
        figure(min(rates)),
        ", ".join(kinds) or "-",
    ]


def report(outcomes):
    header = ["model", "right, no warning", "wrong, no warning", "median", "worst", "warnings"]
    plain = [run for name, runs in outcomes.items() if name not in WITH_A_FUNNEL for run in runs]
    return (
        f"{table(header, [row(*each) for each in outcomes.items()])}\n\n"
        f"Without a funnel, {sum(map(is_good, plain))} of {len(plain)} runs are right with no "
        "warning. The median and the worst are ESS per 1,000 gradients, warm-up included."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=".")
    parser.add_argument("--models", nargs="+", choices=PROBLEMS, metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="leave out the costly models")
    parser.add_argument("--no-held-out", action="store_true", help="while choosing rules")
    parser.add_argument("--jit", action="store_true", help="under jit, and so without the funnels")
    parser.add_argument("--precisions", nargs="+", default=["float32", "float64"])
    parser.add_argument("--keys", type=int, default=8)
    parser.add_argument("--jobs", type=int, default=2, help="processes at once")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results/suite.json"))
    options = parse_or_answer(parser, run_model)
    left_out = (COSTLY if options.quick else set()) | (HELD_OUT if options.no_held_out else set())
    left_out |= WITH_A_FUNNEL if options.jit else set()
    outcomes = {}
    options.out.parent.mkdir(parents=True, exist_ok=True)

    def run(name):
        calls = [(name, x, options.keys, options.data, options.jit) for x in options.precisions]
        return name, [in_new_process("benchmarks.suite", *call) for call in calls]

    with ThreadPoolExecutor(options.jobs) as pool:
        for name, parts in pool.map(
            run, options.models or [x for x in PROBLEMS if x not in left_out]
        ):
            if isinstance(parts[0], str):
                print(f"Skipping {name}: {parts[0]}")
                continue
            outcomes[name] = [each for part in parts for each in part]
            options.out.write_text(json.dumps(outcomes), "utf-8")
    print(report(outcomes))


if __name__ == "__main__":
    main()
