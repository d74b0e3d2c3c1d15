"""Simulation-based calibration of the default pipeline: `python -m benchmarks.calibration`.

Draw parameters from the prior and data from them, then sample. If the sampler is right, the rank
of each true value among the draws is uniform.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import gmc_jax as gmc
from benchmarks.measure import table

DRAWS, BINS = 99, 10


def frame_and_scale(rng):
    """Two noisy copies of a frame, with a log-normal noise scale."""
    left, _, right = np.linalg.svd(rng.normal(size=(4, 2)), full_matrices=False)
    truth = {"shape": left @ right, "scale": np.exp(rng.normal() - 1)}
    return truth, truth["shape"] + truth["scale"] * rng.normal(size=(2, 4, 2))


def frame_likelihood(position, data):
    return jax.scipy.stats.norm.logpdf(data, position["shape"], position["scale"]).sum()


def direction_and_concentration(rng):
    """Five von Mises-Fisher directions, with a log-normal concentration."""
    truth = {
        "shape": stats.uniform_direction(3).rvs(random_state=rng),
        "scale": np.exp(rng.normal() + 1),
    }
    return truth, stats.vonmises_fisher(*truth.values()).rvs(5, random_state=rng)


def direction_likelihood(position, data):
    direction = gmc.distributions.VonMisesFisher(position["shape"], position["scale"])
    return direction.log_prob(data).sum()


def axis_and_concentration(rng):
    """Ten Watson axes, with a log-normal concentration, drawn by rejection from uniform ones."""
    uniform = stats.uniform_direction(3).rvs(20_000, random_state=rng)
    truth = {"shape": uniform[0], "scale": np.exp(rng.normal() + 1)}
    chances = np.exp(truth["scale"] * ((uniform[1:] @ uniform[0]) ** 2 - 1))
    return truth, uniform[1:][rng.random(len(chances)) < chances][:10]


def axis_likelihood(position, data):
    return gmc.distributions.Watson(position["shape"], position["scale"]).log_prob(data).sum()


MODELS = {
    "axis and concentration": (axis_and_concentration, axis_likelihood, gmc.Sphere(3), 1),
    "frame and scale": (frame_and_scale, frame_likelihood, gmc.Stiefel(4, 2), -1),
    "direction and concentration": (
        direction_and_concentration,
        direction_likelihood,
        gmc.Sphere(3),
        1,
    ),
}


def ranks(name, replications, length=1000, *, is_dropped=False):
    """Of the scale, an entry and the likelihood. To show that it can fail, drop the Jacobian."""
    simulate, likelihood, space, log_centre = MODELS[name]
    manifold = {"shape": space, "scale": gmc.Positive()}

    def density(position, data, jacobian_share):
        log = jnp.log(position["scale"])
        prior = -log - (log - log_centre) ** 2 / 2
        return likelihood(position, data) + prior - (1 - jacobian_share) * log

    def watch(position, data):
        return jnp.array(
            [position["scale"], position["shape"].ravel()[0], likelihood(position, data)]
        )

    @jax.jit
    def rank(draws, truth, data):
        # A share of each chain, so that a chain that is wrong shows.
        kept = jax.tree.map(
            lambda x: x[:, :: length // 25].reshape(-1, *x.shape[2:])[:DRAWS], draws
        )
        return (jax.vmap(watch, (0, None))(kept, data) < watch(truth, data)).sum(0)

    def replicate(seed):
        truth, data = simulate(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=gmc.SamplingWarning):
            result = gmc.sample(
                jax.random.key(seed),
                density,
                manifold,
                args=(data, 1.0 - is_dropped),
                sign_flips={"shape": []} if name.startswith("axis") else False,
                num_samples=length,
            )
        return rank(result.draws, truth, data)

    return np.array([replicate(seed) for seed in range(replications)])


def p_values(ranks):
    """For each quantity, the lesser of two tests, doubled: of the histogram, and of its mean."""
    counts = [np.bincount(column * BINS // (DRAWS + 1), minlength=BINS) for column in ranks.T]
    shift = (ranks.mean(0) - DRAWS / 2) / np.sqrt(DRAWS * (DRAWS + 2) / 12 / len(ranks))
    least = np.minimum(stats.chisquare(counts, axis=1).pvalue, 2 * stats.norm.sf(np.abs(shift)))
    return np.minimum(2 * least, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    count, rows = parser.parse_args().replications, []
    for name in MODELS:
        both = (ranks(name, count, is_dropped=x) for x in (False, True))
        for label, each in zip(("as shipped", "Jacobian dropped"), both, strict=True):
            rows.append([name, label, *(f"{p:.2g}" for p in p_values(each))])
    print(f"{count} replications, float32; p-values of uniform ranks")
    print(table(["model", "sampler", "scale", "first entry", "likelihood"], rows))


if __name__ == "__main__":
    main()
