"""The volleyball strengths against a reference: `python -m benchmarks.volleyball --data DIR`."""

import argparse

import jax
import numpy as np

import gmc_jax as gmc
from benchmarks.measure import means_and_errors, smallest_ess, table
from benchmarks.models.data import read_or_exit

# From 100,000 draws of NumPyro's NUTS, for each Dirichlet concentration.
REFERENCE_ERROR = 0.0006
REFERENCE = {
    0.1: [0.3863, 0.0819, 0.4030, 0.0068, 0.0158, 0.0032, 0.0069, 0.0418, 0.0544],
    0.5: [0.3228, 0.0747, 0.3173, 0.0297, 0.0549, 0.0158, 0.0239, 0.0736, 0.0873],
    1.0: [0.2743, 0.0772, 0.2488, 0.0519, 0.0810, 0.0280, 0.0413, 0.0923, 0.1051],
    5.0: [0.1644, 0.0950, 0.1425, 0.0948, 0.1154, 0.0696, 0.0848, 0.1140, 0.1195],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=".", help="the folder of volleyball.csv")
    results, rows = read_or_exit(parser.parse_args().data, "volleyball.csv"), []
    jax.config.update("jax_enable_x64", True)
    for concentration, reference in REFERENCE.items():
        model = gmc.models.volleyball_strengths(results, concentration)
        result = gmc.sample(jax.random.key(0), *model[:2], args=model.args)
        means, errors = means_and_errors(result.draws["strengths"])
        gap = (np.abs(means - reference) / np.hypot(errors, REFERENCE_ERROR)).max()
        ess, divergences = smallest_ess(result.draws["strengths"]), result.stats["diverging"].sum()
        rows.append([concentration, f"{ess:.0f}", f"{gap:.1f}", divergences])
    print(table(["α", "smallest ESS", "largest gap, in Monte Carlo errors", "divergences"], rows))


if __name__ == "__main__":
    main()
