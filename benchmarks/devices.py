"""From 4 to 16,384 chains on JAX's default device, beside BlackJAX: `make bench-devices`."""

import argparse

import jax
import numpy as np

from benchmarks.cases import CASES
from benchmarks.measure import Size, figure, machine, smallest_ess, table, table_row
from benchmarks.samplers import SAMPLERS

_RACERS = ["gmc_jax", "BlackJAX ChEES", "BlackJAX NUTS"]
# Ranking every draw of more chains than this would take longer than making them.
_JUDGED_CHAINS = 256


def row(name, case, size):
    run = SAMPLERS[name](case, size)
    run(0)
    draws, seconds, gradients, *_ = run(1)
    judged = min(size.chains, _JUDGED_CHAINS)
    ess = smallest_ess(case.watch(jax.tree.map(lambda x: np.asarray(x[:judged]), draws)))
    ess *= size.chains / judged
    return [
        f"{size.chains:,}",
        name,
        *map(figure, (seconds, ess / seconds, 1000 * ess / gradients)),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, default="bingham")
    parser.add_argument("--chains", type=int, nargs="+", default=[4, 64, 1024, 16_384])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--warmup", type=int, default=500, help="of the peers")
    parser.add_argument("--data", default=".")
    options = parser.parse_args()
    case = CASES[options.case](options.data)
    print(machine("blackjax"))
    print(table(["chains", "sampler", "seconds, compiled", "ESS/s", "ESS per 1,000 gradients"], []))
    for chains in options.chains:
        for name in _RACERS:
            cells = row(name, case, Size(chains, options.warmup, options.draws))
            print(table_row(cells), flush=True)


if __name__ == "__main__":
    main()
