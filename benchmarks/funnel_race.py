"""The defaults on a centred funnel, against NumPyro's NUTS on the non-centred form of it."""

import argparse
import functools

import jax
import numpy as np

from benchmarks import posteriordb, samplers
from benchmarks.cases import Case
from benchmarks.data import MissingData, read_json
from benchmarks.funnels import FORMS
from benchmarks.measure import Size, figure, machine, smallest_ess, table, use_cores
from gmc_jax.models import Model

_SIZE = Size(chains=4, warmup=1000, draws=1000)


def made_up(name, folder, is_centred):
    problem = FORMS[name](is_centred)
    return Case(Model(*problem[:2], ()), lambda draws: problem.watch(draws)[..., 0])


def published(file, build, scale, folder, is_centred):
    data = {
        k: np.asarray(x, float) for k, x in read_json(folder, f"posteriordb/{file}.json").items()
    }
    return Case(Model(*build(data, is_centred)[:2], ()), lambda draws: np.log(draws[scale]))


CASES = {name: functools.partial(made_up, name) for name in FORMS} | {
    "eight schools": functools.partial(
        published, "eight_schools", posteriordb.eight_schools, "tau"
    ),
    "radon_mn": functools.partial(
        published, "radon_mn", posteriordb.radon_in_minnesota, "sigma_alpha"
    ),
}


def scores(sampler, case, keys):
    """Of the log scale: ESS per 1,000 gradients and per second, its mean, sd and 1 % quantile."""
    rows, run = [], sampler(case, _SIZE)
    for draws, seconds, gradients, _ in map(run, range(keys)):
        logs = case.watch(jax.tree.map(np.asarray, draws))
        ess = smallest_ess(logs)
        rows.append(
            [
                1000 * ess / gradients,
                ess / seconds,
                logs.mean(),
                logs.std(),
                np.quantile(logs, 0.01),
            ]
        )
    return np.median(rows, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=".")
    parser.add_argument("--keys", type=int, default=8)
    options, rows = parser.parse_args(), []
    use_cores(1)
    for name, make in CASES.items():
        try:
            ours = scores(samplers.ours, make(options.data, True), options.keys)
        except MissingData as error:
            print(f"Skipping {name}: {error}")
            continue
        peer = scores(samplers.numpyro_nuts, make(options.data, False), options.keys)
        gaps = np.abs(ours - peer)[[2, 4]] / peer[3]
        rows.append([name, *map(figure, (ours[0], peer[0], ours[1], peer[1])), *gaps.round(2)])
    header = ["model", "ESS per 1,000 gradients", "NUTS", "ESS/s, compiled", "NUTS"]
    print(table([*header, "gap in the mean, sd", "in the 1 % quantile"], rows))
    print(machine("numpyro"))


if __name__ == "__main__":
    main()
