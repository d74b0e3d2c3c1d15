"""NumPyro models on the fast path."""

import inspect

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import integrate, special, stats

import gmc_jax as gmc
from gmc_jax import numpyro as geodesic
from tests.ecosystem.test_numpyro import DATA, POLE, check_mixed, mixed
from tests.support import KEY, assert_mean, assert_same, ignore_doubts, listen, vmf_mean

Y = np.array([-2.0, -1.5, 0.3, 2.2, 1.8])
GRID = np.linspace(-6, 6, 4001)


@pytest.mark.slow
def test_draws_export_predictions_and_files(tmp_path):
    result = geodesic.sample(KEY, mixed, args=(DATA,))
    check_mixed(result.draws)
    data, means = result.to_arviz(), np.asarray(result.draws["mean"])
    constant = np.log(2 / (4 * np.pi * np.sinh(2)))
    np.testing.assert_allclose(data.log_likelihood["y"], 2 * means @ DATA.T + constant)
    np.testing.assert_array_equal(data.observed_data["y"], DATA)
    assert data.log_likelihood["y"].dims[2] == data.observed_data["y"].dims[0] == "rows"
    assert data.posterior["near"].dims[2] == "pair"
    assert az.loo(data, pointwise=True).pareto_k.shape == (3,)
    predicted = Predictive(mixed, result.draws, batch_ndims=2)(KEY)["y"]
    assert_mean(predicted - vmf_mean(3, 2) * means[:, :, None], 0)

    result.save(tmp_path / "run.npz")
    loaded = gmc.load(tmp_path / "run.npz")
    longer = geodesic.resume(loaded, mixed, num_samples=50, kwargs={"data": DATA})
    assert_same(longer.draws, geodesic.sample(KEY, mixed, args=(DATA,), num_samples=1050).draws)
    assert longer.to_arviz().log_likelihood["y"].shape == (4, 1050, 3)
    with pytest.raises(ValueError, match="different density"):
        geodesic.resume(loaded, mixed, num_samples=5, args=(-DATA,))


@ignore_doubts
def test_a_start_is_given_as_the_sites_values():
    def model():
        rate = numpyro.sample("rate", dist.Gamma(2e12, 1e12))
        numpyro.sample("below", dist.Uniform(0, rate))

    options = {"initial_position": {"rate": 2.0, "below": 0.5}, "num_warmup": 0, "num_samples": 1}
    np.testing.assert_allclose(geodesic.sample(KEY, model, **options).draws["below"], 0.5)


@pytest.mark.slow
def test_factors_masks_and_scans(float32):
    from numpyro.contrib.control_flow import scan

    def model():
        level = numpyro.sample("level", dist.Normal())
        numpyro.factor("pull", level)
        with numpyro.plate("rows", 5), numpyro.handlers.mask(mask=Y > 0):
            numpyro.sample("y", dist.Normal(level, 1), obs=Y)
        scan(lambda x, _: (numpyro.sample("walk", dist.Normal(x, 1)), None), level, None, 2)

    result = geodesic.sample(KEY, model)
    assert_mean(result.draws["walk"], 5.3 / 4)
    assert_mean((result.draws["level"] - 5.3 / 4) ** 2, 1 / 4)
    assert list(result.to_arviz().log_likelihood.data_vars) == ["y"]


@pytest.mark.slow
@pytest.mark.parametrize("is_shared", [False, True])
def test_discrete_sites_are_summed_out_of_the_density_and_the_likelihood(is_shared):
    def model():
        shift, law = numpyro.sample("shift", dist.Normal()), dist.Bernoulli(0.3)
        label = numpyro.sample("label", law) if is_shared else None
        with numpyro.plate("rows", 5):
            label = label if is_shared else numpyro.sample("label", law)
            mean = numpyro.deterministic("mean", shift + 2 * label)
            numpyro.sample("y", dist.Normal(mean, 1), obs=Y)

    def likelihood(shift, rows):
        terms = stats.norm.logpdf(rows[:, None], shift[..., None, None] + [0, 2])
        terms = terms.sum(-2, keepdims=True) if is_shared else terms
        return special.logsumexp(terms, -1, b=[0.7, 0.3]).sum(-1)

    result = geodesic.sample(KEY, model)
    shift = np.asarray(result.draws["shift"])
    assert list(result.draws) == ["shift"]
    assert_mean(shift, special.softmax(likelihood(GRID, Y) - GRID**2 / 2) @ GRID)
    left_out = likelihood(shift, Y) - likelihood(shift, Y[1:])
    np.testing.assert_allclose(result.to_arviz().log_likelihood["y"][..., 0], left_out)


@pytest.mark.slow
def test_a_mixture_without_constants_warns_and_with_them_is_right(float32):
    matrices = np.stack([np.diag([20.0, 0, 0]), np.diag([0, 0, -20.0])])
    rows = np.concatenate(gmc.distributions.Bingham(matrices).sample(KEY, 50))

    def model(normalized, by_label):
        w = numpyro.sample("w", dist.Beta(1, 1))
        with numpyro.plate("rows", 100):
            labels = dist.Categorical(jnp.stack([w, 1 - w]))
            law = dist.MixtureSameFamily(labels, geodesic.Bingham(matrices, normalized))
            if by_label:
                law = geodesic.Bingham(
                    jnp.asarray(matrices)[numpyro.sample("z", labels)], normalized
                )
            numpyro.sample("y", law, obs=rows)

    for by_label in (False, True):
        heard = listen(geodesic.sample, KEY, model, args=(False, by_label))[1]
        assert "normalized=True" in heard["unnormalized"]
    w = np.linspace(0.001, 0.999, 999)
    terms = np.exp(gmc.distributions.Bingham(matrices, True).log_prob(rows[:, None]))
    exact = special.softmax(np.log(terms @ np.stack([w, 1 - w])).sum(0)) @ w
    assert_mean(geodesic.sample(KEY, model, args=(True, False)).draws["w"], exact)


@pytest.mark.slow
def test_a_bounded_angle_warns_and_the_circle_cures_it(float32):
    def model(prior):
        numpyro.sample("seen", dist.VonMises(numpyro.sample("angle", prior), 80.0), obs=-2.976)

    heard = listen(geodesic.sample, KEY, model, args=(dist.Uniform(-np.pi, np.pi),))[1]
    assert "Uniform(Circle())" in heard["bounded_angle"]
    draws = geodesic.sample(KEY, model, args=(geodesic.Uniform(gmc.Circle()),)).draws["angle"]
    assert_mean(draws < 0, 1 - stats.vonmises(80).cdf(2.976 - np.pi))


@pytest.mark.slow
def test_a_symmetry_is_checked_against_the_model():
    def model():
        axis = numpyro.sample("axis", geodesic.Watson(POLE, 100.0))
        numpyro.sample("above", dist.Uniform(axis[2] ** 2, 3))

    starts = {"axis": np.stack([POLE, -POLE] * 2)}
    result, heard = listen(geodesic.sample, KEY, model, initial_position=starts)
    assert list(heard) == ["symmetry"]
    assert not result.align("axis").summary().warnings


@pytest.mark.slow
def test_under_jit():
    result = jax.jit(
        lambda rows: geodesic.sample(KEY, mixed, args=(rows,), metric="frame", modes=False)
    )(DATA)
    check_mixed(result.draws)


@pytest.mark.slow
def test_a_warm_start_serves_whether_or_not_a_bound_is_traced(float32):
    def model(top):
        numpyro.sample("s", dist.Uniform(0.0, top))

    def run(top, warm_start=None):
        return geodesic.sample(KEY, model, args=(top,), warm_start=warm_start)

    traced = jax.jit(run)(12.0, run(10.0))
    assert_mean(traced.draws["s"], 6)
    assert_mean(run(14.0, traced).draws["s"], 7)


def subsampled():
    level = numpyro.sample("level", dist.Normal())
    with numpyro.plate("rows", 5, subsample_size=2):
        numpyro.sample("y", dist.Normal(level), obs=numpyro.subsample(jnp.asarray(Y), 0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (subsampled, "'rows' takes a subsample.*Remove subsample_size"),
        (lambda: numpyro.sample("k", dist.Poisson(1.0)), "'k' is discrete.*sum it out"),
        (lambda: None, "no continuous latent site"),
    ],
)
def test_what_cannot_be_sampled_says_what_to_do(model, message):
    with pytest.raises(ValueError, match=message):
        geodesic.sample(KEY, model)


def two_wells():
    numpyro.factor("wells", -50 * (numpyro.sample("x", dist.Normal(0, 5)) ** 2 - 4) ** 2)
    numpyro.sample("above", dist.Pareto(1.0, 3.0))


@pytest.mark.slow
def test_an_init_strategy_is_used(float32):
    strategy = numpyro.infer.init_to_value(values={"x": -2.0})
    assert (geodesic.sample(KEY, two_wells, init_strategy=strategy).draws["x"] < 0).all()
    options = {"init_strategy": numpyro.infer.init_to_median, "initial_position": {"x": 2.0}}
    assert (geodesic.sample(KEY, two_wells, **options).draws["x"] > 0).all()


def test_a_start_that_is_not_used_warns_unless_it_follows_from_the_rest(float32):
    def model():
        numpyro.deterministic("twice", 2 * numpyro.sample("x", dist.Normal()))

    for start, is_lost in (
        ({"twice": 1}, True),
        ({"twice": 1, "x": 1}, True),
        ({"twice": 2, "x": 1}, False),
    ):
        heard = listen(geodesic.sample, KEY, model, initial_position=start)[1]
        assert ("'twice'" in heard.get("unused_start", "")) == is_lost


@pytest.mark.parametrize("is_asked", [False, True])
def test_forward_mode_goes_through_a_while_loop(is_asked, float32):
    def model():
        log = numpyro.sample("log", dist.Normal())
        numpyro.factor(
            "pull",
            jax.lax.while_loop(lambda x: x[0] < 3, lambda x: (x[0] + 1, x[1] + log), (0, 0.0))[1],
        )

    assert_mean(geodesic.sample(KEY, model, forward_mode_differentiation=is_asked).draws["log"], 3)


@pytest.mark.parametrize("floor", [None, 0.0, 1.0], ids=["real", "positive", "above one"])
def test_masked_observations_are_imputed(floor, float32):
    def law(level):
        if floor is None:
            return dist.Normal(level, 1)
        shift = dist.transforms.AffineTransform(floor, 1.0, dist.constraints.positive)
        return dist.TransformedDistribution(dist.LogNormal(level, 1), [shift] * bool(floor))

    def model():
        level = numpyro.sample("level", dist.Normal())
        with numpyro.plate("rows", 5):
            seen = Y if floor is None else floor + np.exp(Y)
            numpyro.sample("y", law(level), obs=np.where(Y > 0, seen, np.nan), obs_mask=Y > 0)

    draws = geodesic.sample(KEY, model).draws
    imputed = draws["y"][..., :2] if floor is None else np.log(draws["y"][..., :2] - floor)
    assert_mean(draws["level"], 4.3 / 4)
    assert_mean((imputed - 4.3 / 4) ** 2, 1 + 1 / 4)


@pytest.mark.filterwarnings("ignore:Out-of-support values")
def test_bad_data_is_named_by_its_site():
    def model():
        rate = numpyro.sample("rate", dist.LogNormal())
        numpyro.sample("wind", dist.Exponential(rate), obs=np.array([1.1, 0.2]))
        numpyro.sample("rain", dist.Gamma(2, rate), obs=np.array([0.4, -9.0]))

    with pytest.raises(ValueError, match=r"'rain'.*-9.0 at \[1\]"):
        geodesic.sample(KEY, model)


def test_every_other_option_of_nuts_says_what_to_write():
    ours = {"model", "max_tree_depth", "init_strategy", "forward_mode_differentiation"}
    for name in set(inspect.signature(numpyro.infer.NUTS).parameters) - ours:
        with pytest.raises(TypeError, match=f"has no {name}: "):
            geodesic.sample(KEY, two_wells, **{name: 1})


@pytest.mark.slow
def test_the_funnel_of_the_eight_schools_is_cured(float32):
    y, sd = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])

    def model():
        mean, spread = (
            numpyro.sample("mu", dist.Normal(0, 5)),
            numpyro.sample("tau", dist.HalfCauchy(5)),
        )
        effects = numpyro.sample("theta", dist.Normal(mean, spread).expand([8]))
        numpyro.sample("y", dist.Normal(effects, sd), obs=y)

    def marginal(log):
        covariance = 25 + np.diag(sd**2 + np.exp(2 * log))
        squares = y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(covariance)[1]
        return np.exp(log - squares / 2 + 25) / (25 + np.exp(2 * log))

    exact = (
        integrate.quad(lambda x: x * marginal(x), -20, 8)[0] / integrate.quad(marginal, -20, 8)[0]
    )
    result = geodesic.sample(KEY, model)
    assert "theta" in result.warmup.funnels["tau"]
    assert_mean(np.log(result.draws["tau"]), exact)


def test_a_batch_exports_each_data_sets_log_likelihood(float32):
    def model(rows):
        mean = numpyro.sample("mean", dist.Normal(0, 1))
        with numpyro.plate("rows", 5):
            numpyro.sample("y", dist.Normal(mean, 1), obs=rows)

    rows = np.random.default_rng(0).normal(size=(3, 5)).astype("f")
    batch = geodesic.sample_many(KEY, model, args=(rows,))
    assert_mean(np.moveaxis(batch.draws["mean"], 0, -1), rows.sum(1) / 6)
    data, exact = (
        batch.to_arviz(),
        dist.Normal(batch.draws["mean"][..., None]).log_prob(rows[:, None, None]),
    )
    assert data.log_likelihood["y"].dims == ("run", "chain", "draw", "rows")
    np.testing.assert_allclose(data.log_likelihood["y"].values, exact, 1e-5)
    np.testing.assert_array_equal(data.observed_data["y"].values, rows)
    np.testing.assert_allclose(batch[1].to_arviz().log_likelihood["y"].values, exact[1], 1e-5)
