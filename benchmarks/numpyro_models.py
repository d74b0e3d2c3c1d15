"""Our fast path against NumPyro's NUTS: `python -m benchmarks.numpyro_models`."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm

import gmc_jax as gmc
from benchmarks.expansion import constrain
from benchmarks.measure import (
    figure,
    in_new_process,
    machine,
    parse_or_answer,
    smallest_ess,
    table,
    timed,
    use_one_core,
)
from gmc_jax import numpyro as geodesic

RNG, FRAME = np.random.default_rng(0), gmc.Stiefel(20, 2)
COPIES = np.eye(20, 2) * [6, 3] + RNG.normal(size=(30, 20, 2))
INPUTS = RNG.normal(size=(500, 10)) + RNG.normal(size=(500, 1))
LABELS = RNG.random(500) < 1 / (1 + np.exp(-INPUTS @ RNG.normal(size=10) / 2))
GROUPS = RNG.integers(40, size=600)
SCORES = RNG.normal(size=40)[GROUPS] + RNG.normal(size=600)
TIMES = np.linspace(10, 20, 100)
LEVELS = 1 + 0.3 * TIMES - 0.01 * TIMES**2 + 0.1 * RNG.normal(size=100)


def frame(is_ours):
    if is_ours:
        axes = numpyro.sample("axes", geodesic.Uniform(FRAME))
    else:
        z = numpyro.sample("_z", dist.Normal().expand(FRAME.shape).to_event())
        axes = numpyro.deterministic("axes", constrain(FRAME, z)[0])
    sizes = numpyro.sample("sizes", dist.Exponential(0.1).expand([2]).to_event())
    numpyro.sample(
        "y", dist.Normal(axes * sizes, numpyro.sample("noise", dist.Exponential())), obs=COPIES
    )


def frame_by_hand(p):
    likelihood = norm.logpdf(COPIES, p["axes"] * p["sizes"], p["noise"]).sum()
    return likelihood - 0.1 * p["sizes"].sum() - p["noise"]


def logistic(_):
    slopes = numpyro.sample("slopes", dist.Normal(0, 3).expand([10]).to_event())
    numpyro.sample("y", dist.Bernoulli(logits=INPUTS @ slopes), obs=LABELS)


def groups(_):
    mean = numpyro.sample("mean", dist.Normal(0, 5))
    spread, noise = numpyro.sample("scales", dist.HalfNormal(2).expand([2]).to_event())
    with numpyro.plate("groups", 40):
        effects = numpyro.sample("effects", dist.Normal(mean, spread))
    numpyro.sample("y", dist.Normal(effects[GROUPS], noise), obs=SCORES)


def polynomial(_):
    terms = numpyro.sample("terms", dist.Normal(0, 10).expand([3]).to_event())
    noise = numpyro.sample("noise", dist.HalfNormal())
    numpyro.sample("y", dist.Normal(jnp.polyval(terms, TIMES), noise), obs=LEVELS)


MODELS = {model.__name__: model for model in (frame, logistic, groups, polynomial)}


def runner(name, sampler):
    if sampler == "by hand":
        manifold = {"axes": FRAME, "sizes": gmc.Positive(2), "noise": gmc.Positive()}
        return lambda key: gmc.sample(key, frame_by_hand, manifold)
    if sampler == "fast path":
        return lambda key: geodesic.sample(key, MODELS[name], args=(True,))
    kernel = numpyro.infer.NUTS(MODELS[name], dense_mass=sampler == "NUTS, dense")

    # Under one jit its chains compile once, and later calls not at all.
    def chain(key):
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
        mcmc.run(key, False, extra_fields=("num_steps",))
        return mcmc.get_samples(), {"n_steps": mcmc.get_extra_fields()["num_steps"]}

    return jax.jit(lambda key: jax.lax.map(chain, jax.random.split(key, 4)))


def measure(name, sampler):
    """ESS per second at first and later, the later seconds, and ESS per 1,000 gradients."""
    run, scores = runner(name, sampler), []
    for seed in range(4):
        outcome, seconds = timed(run, jax.random.key(seed))
        draws, stats = outcome if isinstance(outcome, tuple) else (outcome.draws, outcome.stats)
        ess = min(smallest_ess(x) for site, x in draws.items() if site != "_z")
        scores.append([ess / seconds, seconds, 1000 * ess / float(stats["n_steps"].sum())])
    return [scores[0][0], *np.median(scores[1:], 0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    use_one_core()
    warnings.simplefilter("ignore")
    parse_or_answer(parser, measure)
    rows = [
        [name, sampler, *map(figure, in_new_process("benchmarks.numpyro_models", name, sampler))]
        for name in MODELS
        for sampler in ["fast path", *["by hand"] * (name == "frame"), "NUTS", "NUTS, dense"]
    ]
    header = ["model", "sampler", "ESS/s, first call", "ESS/s, compiled", "seconds, compiled"]
    print(table([*header, "ESS per 1,000 gradients"], rows), machine("numpyro"), sep="\n")


if __name__ == "__main__":
    main()
