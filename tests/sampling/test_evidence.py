"""The evidence, against integrals that are known."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gmc_jax as gmc
from benchmarks.models.integrals import INTEGRALS
from gmc_jax.flows.generators import Generators
from gmc_jax.manifolds.layout import Layout
from gmc_jax.sampling import integral
from gmc_jax.sampling.sample import run
from tests.support import ERRORS, KEY, ellipsoid, haar_frames, listen, vmf

FAST = ("normal", "wide_direction", "signs_and_labels")


def assert_is(found, truth, error=0.0, largest=0.1):
    assert found.error < largest
    assert abs(found.log_evidence - truth) < ERRORS * np.hypot(found.error, error) + 1e-3, found


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in FAST else pytest.mark.slow) for x in INTEGRALS]
)
def test_known_integrals(name, float32):
    logdensity, manifold, truth, options = INTEGRALS[name]()
    found, heard = listen(gmc.evidence, KEY, logdensity, manifold, **(options or {}))
    assert not heard
    assert_is(found, truth)
    if name == "signs_and_labels":
        # The levels and the axes may each be put in any order.
        assert found.log_symmetries == pytest.approx(math.log(2**10 * math.factorial(10) ** 2))


CHARTED = [gmc.Sphere(3), gmc.Stiefel(3, 2), gmc.Grassmann(4, 2), gmc.SpecialOrthogonal(3)]
CHARTED += [gmc.Unitary(2), gmc.ComplexStiefel(3, 1), gmc.Power(gmc.SpecialOrthogonal(2), 2)]


@pytest.mark.parametrize("manifold", CHARTED, ids=str)
def test_a_chart_has_the_volume_of_its_manifold(manifold):
    generators, size = Generators(Layout.of(manifold).blocks), manifold.dimension
    law = stats.multivariate_t(np.zeros(size), np.eye(size), 1, seed=0)
    w = law.rvs(200_000)
    weights = np.exp(
        generators.log_measure([None], w)
        + generators.log_unit
        - law.logpdf(w)
        - manifold.log_volume
    )
    error = weights.std() / len(w) ** 0.5
    assert error < 0.02
    assert abs(weights.mean() - 1) < ERRORS * error


@pytest.mark.slow
def test_ordinary_spaces_and_poses_have_their_measures(float32):
    flat = {"a": gmc.Simplex(3), "b": gmc.Interval(-1, 3), "c": gmc.Ordered(2, low=0, high=5)}
    flat |= {"d": gmc.DensityMatrix(2), "e": gmc.Circle(), "f": gmc.SpecialUnitary(2)}

    def density(p):
        return -jnp.sum(p["pose"][:2, 2] ** 2) / 2 + 100 * (p["pose"][0, 0] - 1)

    truth = sum(x.log_volume for x in flat.values()) + math.log(math.tau * special.i0e(100))
    truth += gmc.SpecialOrthogonal(2).log_volume
    assert_is(gmc.evidence(KEY, density, flat | {"pose": gmc.RigidMotion(2)}), truth)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, 2])
def test_the_evidence_of_pca_is_the_mean_likelihood_under_its_prior(rank, float32):
    rng, count = np.random.default_rng(0), 400_000
    rows = rng.normal(size=(12, 4)) * [3, 1.5, 0.7, 0.7]
    axes, scales = (
        haar_frames(4, rank, count),
        np.exp(np.random.default_rng(1).normal(size=(count, rank + 1))),
    )
    covariances = axes * scales[:, None, :-1] @ axes.mT + scales[:, -1:, None] * np.eye(4)
    logs = -6 * np.linalg.slogdet(math.tau * covariances)[1]
    logs -= np.sum(np.linalg.inv(covariances) * (rows.T @ rows), (1, 2)) / 2
    weights = np.exp(logs - logs.max())
    model = gmc.models.probabilistic_pca(rows, rank, prior_scale=1)
    found = gmc.evidence(KEY, *model)
    assert found.log_constant == pytest.approx(model.log_constant)
    assert "log_constant" in repr(found)
    assert_is(
        found, logs.max() + np.log(weights.mean()), weights.std() / weights.mean() / count**0.5
    )


def test_the_constants_of_ready_models_complete_their_densities():
    rng = np.random.default_rng(0)
    state = gmc.models.state_tomography([[1, 0], [0, 1]], [7, 3])
    total = (
        state.logdensity_fn({"state": np.diag([0.6, 0.4]) + 0j}, *state.args) + state.log_constant
    )
    assert total == pytest.approx(stats.binom.logpmf(7, 10, 0.6))

    links = np.triu(rng.random((5, 5)) < 0.5, 1)
    model = gmc.models.network_eigenmodel(1.0 * (links | links.T), 2)
    p = {"vectors": haar_frames(5, 2, 1)[0], "values": np.array([2.0, -1]), "intercept": 0.3}
    means = (0.3 + p["vectors"] * p["values"] @ p["vectors"].T)[np.triu_indices(5, 1)]
    whole = stats.bernoulli.logpmf(links[np.triu_indices(5, 1)], special.ndtr(means)).sum()
    whole += stats.norm.logpdf(p["values"], 0, 5**0.5).sum() + stats.norm.logpdf(0.3, 0, 10)
    total = model.logdensity_fn(p, *model.args) + model.log_constant
    assert total == pytest.approx(whole - gmc.Stiefel(5, 2).log_volume, abs=1e-4)


@pytest.mark.slow
def test_chains_in_different_modes_lead_to_a_search(float32):
    def density(x):
        return jnp.logaddexp(200 * (x[0] - 1), 100 * (x[1] - 1))

    found = gmc.evidence(KEY, density, gmc.Sphere(3), initial_position=np.eye(3)[[0, 1, 0, 1]])
    assert len(found.result.modes) == 2
    assert_is(found, math.log(math.tau * (1 / 200 + 1 / 100)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "options"),
    [(gmc.Euclidean(1600), {}), (gmc.SpecialUnitary(2), {}), (gmc.Euclidean(1), {"tempering": 4})],
    ids=["large", "chartless", "tempered"],
)
def test_it_searches_where_sample_would_not(other, options, float32):
    is_flat = isinstance(other, gmc.Euclidean)

    def density(p):
        rest = jax.scipy.stats.norm.logpdf(p[1]).sum() if is_flat else -other.log_volume
        return jnp.logaddexp(200 * (p[0][0] - 1), 100 * (p[0][1] - 1)) + rest

    start = (np.eye(3)[0], np.zeros(other.shape) if is_flat else np.eye(2))
    found = gmc.evidence(KEY, density, (gmc.Sphere(3), other), initial_position=start, **options)
    assert len(found.result.modes) == 2
    assert_is(found, math.log(math.tau * (1 / 200 + 1 / 100)))


@pytest.mark.slow
def test_a_numpyro_model_has_its_marginal_likelihood(float32):
    import numpyro
    import numpyro.distributions as dist

    import gmc_jax.numpyro

    def model(rows, prior):
        with numpyro.plate("rows", 3):
            rate = numpyro.sample("rate", prior)
            numpyro.sample("count", dist.Poisson(rate), obs=rows)

    rows = np.array([0, 4, 9])
    found = gmc_jax.numpyro.evidence(KEY, model, (rows, dist.Gamma(2.0, 0.5)))
    assert list(found.result.draws) == ["rate"]
    assert_is(found, stats.nbinom.logpmf(rows, 2, 1 / 3).sum())
    improper = dist.ImproperUniform(dist.constraints.positive, (), ())
    assert (
        "rate is improper"
        in listen(gmc_jax.numpyro.evidence, KEY, model, (rows, improper))[1]["unnormalized"]
    )


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="cannot integrate over 'x'"):
        gmc.evidence(KEY, vmf, gmc.Implicit(ellipsoid, 3))


def wells(x, tilt=0.0):
    """Two in each coordinate, of mass 1 and exp(tilt)."""
    normal = jax.scipy.stats.norm.logpdf
    return jnp.logaddexp(normal(x, 6), tilt + normal(x, -6)).sum()


@pytest.mark.slow
def test_a_copy_that_a_wall_cuts_off_is_not_counted(float32):
    options = {"inequalities": lambda x: x.sum() + 6, "initial_position": np.array([6.0, 6])}
    for key in jax.random.split(KEY, 8):
        assert_is(gmc.evidence(key, wells, gmc.Euclidean(2), **options), math.log(3))


@pytest.mark.slow
def test_chains_in_copies_that_are_counted_draw_no_warning(float32):
    assert_is(gmc.evidence(KEY, wells, gmc.Euclidean()), math.log(2))


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [0.0, -2.0])
def test_a_large_log_density_does_not_make_unequal_modes_copies(tilt, float32):
    found = gmc.evidence(KEY, lambda x: wells(x, tilt) - 3e5, gmc.Euclidean(), modes=True)
    assert_is(found, np.logaddexp(0, tilt) - 3e5)
    assert ("counting 2 copies" in repr(found)) == (tilt == 0)


@pytest.mark.slow
@pytest.mark.parametrize(("tilt", "copies"), [(0.0, 2), (-1.0, 1)])
def test_changes_that_leave_a_mode_where_it_is_make_no_copies(tilt, copies, float32):
    def density(x):
        return wells(x[0], tilt) + jax.scipy.stats.norm.logpdf(x[1:]).sum()

    found = gmc.evidence(KEY, density, gmc.Euclidean(13), modes=True)
    assert_is(found, np.logaddexp(0, tilt))
    assert found.log_copies == pytest.approx(math.log(copies))


@pytest.mark.slow
def test_the_warnings_of_a_rung_are_raised(float32, monkeypatch):
    def short_run(call):
        return run(dataclasses.replace(call, num_samples=12))

    monkeypatch.setattr(integral, "run", short_run)
    logdensity, manifold, *_ = INTEGRALS["free_phase"]()
    found, heard = listen(gmc.evidence, KEY, logdensity, manifold)
    assert found.rungs
    assert "inverse temperature" in heard["few_draws"]
