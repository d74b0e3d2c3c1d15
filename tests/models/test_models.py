import jax
import numpy as np
import pytest
from scipy import sparse, special, stats

import gmc_jax as gmc
from benchmarks.cases import CASES
from gmc_jax import models
from gmc_jax.models.probit import log_ndtr
from tests.support import KEY, assert_mean, ignore_doubts, run_once

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(20, 3))
DIRECTIONS = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
LINKS = np.triu(RNG.choice([0, 1, np.nan], (7, 7)), 1)
LINKS += LINKS.T
SETS = np.array([[1, -1, 0], [1, 1, -1], [-1, 0, 1]])
PRIOR = stats.lognorm(3)


def pca(p):
    covariance = (p["axes"] * p["variances"]) @ p["axes"].T + p["noise"] * np.eye(3)
    prior = PRIOR.logpdf(np.append(p["variances"], p["noise"])).sum()
    return stats.multivariate_normal(cov=covariance).logpdf(ROWS).sum() + prior


def eigenmodel(p):
    means = p["intercept"] + (p["vectors"] * p["values"]) @ p["vectors"].T
    terms = stats.norm.logcdf((2 * LINKS - 1) * means)[np.triu_indices(7, 1)]
    return np.nansum(terms) - p["values"] @ p["values"] / 14 - p["intercept"] ** 2 / 200


def volleyball(p):
    chances = ((SETS == 1) @ p["strengths"]) / (np.abs(SETS) @ p["strengths"])
    return np.log(chances).sum() + stats.dirichlet([0.5] * 3).logpdf(p["strengths"])


def registration(p):
    gaps = ROWS[:, None] - ROWS[:8] @ p["rotation"].T
    near = stats.norm(scale=0.5).pdf(gaps).prod(-1).mean(1)
    return np.log(0.6 * near + 0.4 / np.ptp(ROWS, axis=0).prod()).sum()


def directions(p):
    likelihood = stats.vonmises_fisher(p["mean"], p["concentration"]).logpdf(DIRECTIONS).sum()
    return likelihood + PRIOR.logpdf(p["concentration"])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "plainly"),
    [
        (models.probabilistic_pca(ROWS.tolist(), 2), pca),
        (models.network_eigenmodel(LINKS, 2), eigenmodel),
        (models.volleyball_strengths(SETS, 0.5), volleyball),
        (models.rigid_registration(ROWS[:8], ROWS, noise_scale=0.5), registration),
        (models.mean_direction(DIRECTIONS), directions),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_model_has_its_textbook_density_up_to_a_constant(model, plainly):
    def evaluate(key):
        position = gmc.Product(model.manifold).random_point(key)
        return position, model.logdensity_fn(position, *model.args)

    positions, values = jax.tree.map(
        np.array, run_once(jax.vmap(evaluate), jax.random.split(KEY, 4))
    )
    plain = [plainly({name: x[i] for name, x in positions.items()}) for i in range(4)]
    assert np.ptp(plain) > 0.1
    assert np.ptp(values - plain) < 1e-9


@pytest.mark.slow
@ignore_doubts
@pytest.mark.parametrize("name", ["ppca-digits", "eigenmodel-lesmis"])
def test_the_defaults_reproduce_published_means(name):
    case = CASES[name](None)
    result = gmc.sample(KEY, *case.model[:2], args=case.model.args, initial_position=case.start)
    means, errors = case.reference
    assert_mean(
        case.watch(jax.tree.map(np.asarray, result.draws))[..., : len(means)], means, errors
    )


def test_log_ndtr_and_its_slope_are_as_accurate_as_scipys(dtype):
    z = np.concatenate([np.linspace(-40, 12, 5001), [-1e3, -1e6, 0]]).astype(dtype)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_ndtr)))(z)
    z = z.astype(float)
    # On the right, rounding z² alone costs about z² units in the last place.
    tolerance = np.finfo(dtype).eps * (20 + np.maximum(z, 0) ** 2)
    assert (np.abs(values / special.log_ndtr(z) - 1) < 2 * tolerance).all()
    exact_slopes = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    assert (np.abs(slopes / exact_slopes - 1) < 2 * tolerance).all()


def test_spellings_of_a_network_agree():
    links = np.nan_to_num(LINKS)
    clean = models.network_eigenmodel(links).args
    for spelled in (links.astype(bool), sparse.csr_array(links), links + np.eye(7)):
        np.testing.assert_equal(models.network_eigenmodel(spelled).args, clean)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.probabilistic_pca(ROWS, 3), "rank must be less"),
        (lambda: models.probabilistic_pca(LINKS, 2), r"finite, but entry \["),
        (lambda: models.network_eigenmodel(np.triu(np.ones((4, 4)))), "symmetric"),
        (lambda: models.network_eigenmodel(2 * np.ones((4, 4))), "0, 1 or NaN"),
        (lambda: models.volleyball_strengths([[1, 1, 0]]), "winner and a loser"),
        (lambda: models.rigid_registration(ROWS[:, :2], ROWS), "2 columns"),
        (lambda: models.mean_direction(ROWS), "unit vectors"),
    ],
)
def test_wrong_data_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
