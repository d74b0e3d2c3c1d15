"""Bayesian PCA of the breast cancer data: `python -m gmc_jax.demo [picture]`."""

import argparse
import time
import warnings

import jax
import numpy as np

import gmc_jax as gmc
from gmc_jax import plots
from gmc_jax.common.checks import import_extra

__all__: list[str] = []

# From two independent samplers that agree, each with a Monte Carlo error of 0.0007.
_REFERENCE = {
    "log variances[0]": 2.5610,
    "log variances[1]": 1.6821,
    "log variances[2]": 0.9223,
    "log noise": -1.1850,
}


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m gmc_jax.demo", description=__doc__)
    parser.add_argument("picture", nargs="?", default="loadings.png", help="where to save it")
    picture = parser.parse_args().picture
    import_extra("matplotlib", "demo").use("Agg")
    cancer = import_extra("sklearn.datasets", "demo").load_breast_cancer()
    data = (cancer.data - cancer.data.mean(0)) / cancer.data.std(0)
    print(f"Bayesian PCA of {len(data)} tumours by {data.shape[1]} features, with 3 axes\n")

    model = gmc.models.probabilistic_pca(data, rank=3)
    began = time.perf_counter()
    with warnings.catch_warnings():
        # The axes' signs and order are arbitrary until aligned. The summary repeats other doubts.
        warnings.simplefilter("ignore", gmc.SamplingWarning)
        result = gmc.sample(jax.random.key(0), model.logdensity_fn, model.manifold, args=model.args)
    seconds = time.perf_counter() - began
    aligned = result.align("axes", permute_with=["variances"])
    print(aligned.summary())

    draws = aligned.draws
    means = [*np.log(draws["variances"]).mean((0, 1)), np.log(draws["noise"]).mean()]
    print(f"\n{'':18}{'mean':>8}{'reference':>11}")
    for (name, reference), mean in zip(_REFERENCE.items(), means, strict=True):
        print(f"{name:18}{mean:8.4f}{reference:11.4f}")
    plots.loadings(aligned, "axes", labels=cancer.feature_names).savefig(picture, dpi=110)
    print(f"\nSampled in {seconds:.1f} s, compilation included. The loadings are in {picture}.")


if __name__ == "__main__":
    _main()
