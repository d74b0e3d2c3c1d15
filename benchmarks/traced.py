"""`sample` under `jit` and `vmap`: `python -m benchmarks.traced first-call`, or `batch`."""

import argparse
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import gmc_jax as gmc
from benchmarks.measure import figure, in_new_process, smallest_ess, table, table_row, timed
from benchmarks.suite import PROBLEMS

CASES = ["vmf-3", "bingham", "matrix-bingham", "ppca-cancer", "camera", "diabetes", "mcmurdo"]
CASES += ["garage", "small-grid", "weather"]


def first_call(name, is_jitted, folder):
    jax.config.update("jax_enable_x64", True)
    problem = PROBLEMS[name](folder)

    def run(key, args):
        return gmc.sample(key, *problem[:2], args=args, initial_position=problem.start)

    result, seconds = timed(jax.jit(run) if is_jitted else run, jax.random.key(0), problem.args)
    ess = smallest_ess(problem.watch(jax.tree.map(np.asarray, result.draws)))
    gradients = float(result.stats["n_steps"].sum()) + sum(row.gradients for row in result.warmup)
    return seconds, 1000 * ess / gradients


def first_calls(names, folder):
    print(table(["case", "plain, s", "under jit, s", "time, ratio", "ESS per gradient, ratio"], []))
    for name in names:
        plain, jitted = (
            in_new_process("benchmarks.traced", name, x, folder) for x in (False, True)
        )
        figures = (plain[0], jitted[0], jitted[0] / plain[0], jitted[1] / plain[1])
        print(table_row([name, *map(figure, figures)]), flush=True)


def direction(p, rows):
    law = gmc.distributions.VonMisesFisher(p["mean"], p["concentration"])
    return law.log_prob(rows).sum() - p["concentration"] / 100


def rigid_fit(p, rows):
    source = 3 + np.random.default_rng(0).normal(size=rows.shape)
    return -50 * jnp.sum((source @ p["turn"].T + p["shift"] - source - rows / 10) ** 2)


BATCHED = {
    "a mean direction": (direction, {"mean": gmc.Sphere(3), "concentration": gmc.Positive()}),
    "a rigid fit": (rigid_fit, {"turn": gmc.SpecialOrthogonal(3), "shift": gmc.Euclidean(3)}),
}


def batches():
    law, rows = gmc.distributions.VonMisesFisher([0, 0, 1], 20), []
    data, keys = law.sample(jax.random.key(0), (100, 50)), jax.random.split(jax.random.key(1), 100)
    for name, model in BATCHED.items():

        def run(key, rows, num_chains=4, model=model):
            return gmc.sample(key, *model, args=(rows,), num_chains=num_chains)

        calls = [
            (jax.jit(jax.vmap(run)), keys, data),
            (jax.jit(run, static_argnums=2), keys[0], data[0], 400),
            (run, keys[0], data[0], 400),
        ]
        seconds = [np.median([timed(*call)[1] for _ in range(4)][1:]) for call in calls]
        ratios = (seconds[0] / x for x in seconds[1:])
        untrusted = len(calls[0][0](keys, data).untrusted())
        rows.append([name, *map(figure, (*seconds, *ratios)), untrusted])
    header = ["model", "100 data sets, s", "400 chains under jit, s", "400 chains, plain, s"]
    return table([*header, "ratio to jit", "ratio to plain", "runs that warn"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=["first-call", "batch"], default="batch")
    parser.add_argument("--data", default=".")
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", gmc.SamplingWarning)
    if options.call:
        print(json.dumps(first_call(*json.loads(options.call))))
    elif options.what == "batch":
        print(batches())
    else:
        first_calls(options.cases, options.data)


if __name__ == "__main__":
    main()
