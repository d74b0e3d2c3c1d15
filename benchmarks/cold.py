"""One whole run of ppca-cancer as a user would write it, for `costs` to time from outside."""

import os
import sys

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])

import warnings

import jax
from sklearn.datasets import load_breast_cancer

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
data = load_breast_cancer().data
data = (data - data.mean(0)) / data.std(0)

if sys.argv[1] != "imports":
    import gmc_jax as gmc

    model = gmc.models.probabilistic_pca(data, 3)

if sys.argv[1] == "gmc_jax":
    jax.block_until_ready(gmc.sample(jax.random.key(0), *model[:2], args=model.args))
elif sys.argv[1] == "numpyro":
    from numpyro.infer import MCMC, NUTS

    from benchmarks.expansion import Expansion

    expansion = Expansion(model)
    kernel = NUTS(potential_fn=lambda vector: -expansion.logdensity(vector))
    options = {"num_chains": 4, "chain_method": sys.argv[2], "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, **options)
    mcmc.run(jax.random.key(0), init_params=jax.random.normal(jax.random.key(1), (4, 94)))
    jax.block_until_ready(mcmc.get_samples())
