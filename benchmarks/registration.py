"""How often the best mode of a rigid registration is found: `python -m benchmarks.registration`."""

import argparse
import warnings

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.measure import figure, machine, table, timed, use_one_core
from benchmarks.models.data import read_or_exit

# The best mode has log density -2192.6, and the next -2379.8.
GOOD_ENOUGH = -2210


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=".", help="the folder of registration_*.csv")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", help="one sampler, by its name in the table")
    options = parser.parse_args()
    clouds = (read_or_exit(options.data, f"registration_{x}.csv") for x in ("source", "target"))
    density, manifold, args = gmc.models.rigid_registration(*clouds)
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gmc.SamplingWarning)

    advice = []

    def ours(**settings):
        def run(seed, length=500):
            sizes = {"num_chains": 1, "num_warmup": length, "num_samples": length // 5}
            result, seconds = timed(
                gmc.sample, jax.random.key(seed), density, manifold, args=args, **sizes, **settings
            )
            advice[:] = [
                text for text in result.summary().warnings if "round trips" in text
            ] or advice
            return result.stats["lp"][0, -1], seconds

        return run

    samplers = {
        "modes=True": ours(modes=True),
        "tempering=True": ours(tempering=True),
        "NUTS, with the default search": ours(kernel="nuts", metric="frame"),
    }
    rows = []
    for name, run in samplers.items():
        if options.only not in (None, name):
            continue
        run(0, 10)
        ends, seconds = np.array([run(seed) for seed in range(options.seeds)]).T
        rows.append(
            [name, f"{(ends > GOOD_ENOUGH).sum()} of {options.seeds}", figure(np.median(seconds))]
        )
    print(f"One chain from a random start, one core. {machine()}")
    print(table(["sampler", "ends in the best mode", "seconds a run"], rows), *advice, sep="\n")


if __name__ == "__main__":
    main()
