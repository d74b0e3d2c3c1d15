import jax
import numpy as np
import pytest
from scipy import sparse, special, stats

import gmc_jax as gmc
from benchmarks.models.cases import CASES
from gmc_jax import models
from gmc_jax.models.probit import log_ndtr
from tests.support import KEY, assert_mean, ignore_doubts, listen, run_once

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(20, 3))
DIRECTIONS = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
LINKS = np.triu(RNG.choice([0, 1, np.nan], (7, 7)), 1)
LINKS += LINKS.T
SETS = np.array([[1, -1, 0], [1, 1, -1], [-1, 0, 1]])
PRIOR = stats.lognorm(3)
IS_SEEN = np.arange(60).reshape(20, 3) % 7 > 0


def pca(p):
    covariance = (p["axes"] * p["variances"]) @ p["axes"].T + p["noise"] * np.eye(3)
    prior = PRIOR.logpdf(np.append(p["variances"], p["noise"])).sum()
    return stats.multivariate_normal(cov=covariance).logpdf(ROWS).sum() + prior


def pca_with_gaps(p):
    covariance = (p["axes"] * p["variances"]) @ p["axes"].T + p["noise"] * np.eye(3)
    laws = (stats.multivariate_normal(cov=covariance[seen][:, seen]) for seen in IS_SEEN)
    total = sum(law.logpdf(row[seen]) for law, row, seen in zip(laws, ROWS, IS_SEEN, strict=True))
    return total + PRIOR.logpdf(np.append(p["variances"], p["noise"])).sum()


def watson(p):
    kappa = p["concentration"]
    likelihood = kappa * (DIRECTIONS @ p["axis"]) ** 2 - np.log(special.hyp1f1(0.5, 1.5, kappa))
    return likelihood.sum() + stats.norm(0, 3).logpdf(np.arcsinh(kappa)) - np.log1p(kappa**2) / 2


def bingham(p):
    matrix = -(p["axes"][:, 1:] * p["concentrations"]) @ p["axes"][:, 1:].T
    likelihood = gmc.distributions.Bingham(matrix, normalized=True).log_prob(DIRECTIONS).sum()
    return likelihood + PRIOR.logpdf(p["concentrations"]).sum()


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
        (models.probabilistic_pca(np.where(IS_SEEN, ROWS, np.nan), 2), pca_with_gaps),
        (models.axial_data(DIRECTIONS), watson),
        (models.axial_data(DIRECTIONS, "bingham"), bingham),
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


@pytest.mark.parametrize(
    ("build", "data"),
    [
        (lambda x: models.probabilistic_pca(x, 2), np.where(IS_SEEN, ROWS, np.nan)),
        (lambda x: models.network_eigenmodel(x, 2), LINKS),
        (models.volleyball_strengths, SETS),
        (lambda x: models.rigid_registration(x[:8], x), ROWS),
        (models.mean_direction, DIRECTIONS),
        (models.axial_data, DIRECTIONS),
        (lambda x: models.pose_graph([[0, 1], [1, 2], [2, 0]], x, np.eye(3)), ROWS[:3]),
    ],
)
def test_a_model_can_be_built_from_traced_data(build, data):
    position = gmc.Product(build(data).manifold).random_point(KEY)

    def value(data):
        logdensity_fn, _, args = build(data)
        return logdensity_fn(position, *args)

    np.testing.assert_allclose(run_once(jax.vmap(value), np.stack([data, data])), value(data))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_pca_in_float32_finds_columns_of_any_scale(unit, float32):
    rows = unit * np.random.default_rng(1).normal(size=(2000, 6)) * [3000, 20, 1, 1, 1, 1]
    model = models.probabilistic_pca(rows, 2, prior_scale=100)
    result, heard = listen(gmc.sample, KEY, *model[:2], args=model.args)
    assert list(heard) == ["symmetry"]
    draws = result.draws
    # With a flat prior on its log the noise is inverse gamma; the axes take 8 degrees of freedom.
    left = (np.linalg.svd(rows, compute_uv=False)[2:] ** 2).sum()
    assert_mean(left / np.asarray(draws["noise"], float), 2000 * 4 - 8, 0.1)


@pytest.mark.slow
def test_registration_in_float32_resolves_micrometres(float32):
    rng = np.random.default_rng(2)
    source = 0.05 * rng.normal(size=(40, 3))
    target = source + 1e-6 * rng.normal(size=(40, 3))
    model, start = (
        models.rigid_registration(source, target, noise_scale=1e-6),
        {"rotation": np.eye(3)},
    )
    draws = np.asarray(
        gmc.sample(KEY, *model[:2], args=model.args, initial_position=start).draws["rotation"],
        float,
    )
    # So near the identity, the small turn w is normal: target − source = w × source + noise.
    turns = (draws - draws.mT)[..., [2, 0, 1], [1, 2, 0]] / 2
    design = np.cross(np.eye(3)[:, None], source).reshape(3, -1).T
    mean = np.linalg.lstsq(design, (target - source).ravel())[0]
    assert_mean((((turns - mean) @ design.T / 1e-6) ** 2).sum(-1), 3)


@pytest.mark.slow
@pytest.mark.parametrize("concentration", [-30, 1e4])
def test_axial_data_finds_poles_and_girdles(concentration, float32):
    rows = gmc.distributions.Watson([0, 0.6, 0.8], concentration).sample(KEY, 300)
    model = models.axial_data(rows)
    summary = gmc.sample(KEY, *model[:2], args=model.args).summary()
    assert abs(summary["concentration"].mean - concentration) < 4 * summary["concentration"].sd
    assert summary["concentration"].sd < 0.1 * abs(concentration)
    assert abs(summary.center("axis") @ [0, 0.6, 0.8]) > 0.999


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
    clean = jax.tree.leaves(models.network_eigenmodel(links).args)
    for spelled in (links.astype(bool), sparse.csr_array(links), links + np.eye(7)):
        np.testing.assert_equal(jax.tree.leaves(models.network_eigenmodel(spelled).args), clean)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.probabilistic_pca(ROWS, 3), "rank must be less"),
        (lambda: models.probabilistic_pca(ROWS * np.inf, 2), r"finite, but entry \["),
        (lambda: models.axial_data(DIRECTIONS, "kent"), "'watson', 'bingham'"),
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
