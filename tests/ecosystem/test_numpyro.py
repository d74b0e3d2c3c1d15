import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from numpyro.infer.gibbs import DiscreteGibbs, Gibbs

import gmc_jax as gmc
from gmc_jax import numpyro as geodesic
from gmc_jax.numpyro import GeodesicNUTS
from tests.support import KEY, assert_mean, haar_frames, importance, listen, run_python, vmf_mean

POLE = np.array([0.0, 0.0, 1.0])
DATA = np.array([[0.6, 0, 0.8], [0, 0.6, 0.8], [0, 0, 1.0]])


def run(kernel, *args, num_chains=2, num_samples=1500, chain_method="vectorized", **options):
    mcmc = MCMC(
        kernel,
        num_warmup=500,
        num_samples=num_samples,
        num_chains=num_chains,
        chain_method=chain_method,
        progress_bar=False,
    )
    mcmc.run(KEY, *args, **options)
    return mcmc, mcmc.get_samples(group_by_chain=True)


def mixed(data=None):
    mean = numpyro.sample("mean", geodesic.Uniform(gmc.Sphere(3)))
    rate = numpyro.sample("rate", dist.Gamma(3, 2))
    numpyro.sample("below", dist.Uniform(0, rate))
    numpyro.deterministic("height", mean[2])
    with numpyro.plate("pair", 2):
        numpyro.sample("near", geodesic.VonMisesFisher(mean, 3.0))
    with numpyro.plate("rows", 3):
        numpyro.sample("y", geodesic.VonMisesFisher(mean, 2.0), obs=data)


def check_mixed(draws):
    total = 2 * DATA.sum(0)
    mean = total / np.linalg.norm(total) * vmf_mean(3, np.linalg.norm(total))
    assert_mean(draws["mean"], mean)
    assert_mean(draws["near"], vmf_mean(3, 3) * mean)
    assert_mean(draws["rate"], 3 / 2)
    assert_mean(draws["below"], 3 / 4)
    np.testing.assert_allclose(draws["height"], draws["mean"][..., 2])


@pytest.mark.slow
def test_vectorized_chains_with_the_tools_around_them(capsys):
    fields = ("num_steps", "potential_energy", "accept_prob")
    mcmc, draws = run(GeodesicNUTS(mixed), DATA, extra_fields=fields)
    check_mixed(draws)
    assert not np.array_equal(*draws["rate"])
    mcmc.print_summary()
    printed = capsys.readouterr().out
    assert "near[1,2]" in printed
    assert "Number of divergences" in printed
    predicted = Predictive(mixed, mcmc.get_samples())(KEY)["y"].reshape(2, -1, 3, 3)
    assert_mean(predicted - vmf_mean(3, 2) * draws["mean"][:, :, None], 0)
    data = az.from_numpyro(mcmc, log_likelihood=True)
    assert data.log_likelihood["y"].shape == (2, 1500, 3)
    assert data.sample_stats["n_steps"].min() >= 1


@pytest.mark.slow
def test_parallel_chains():
    code = """
import jax
jax.config.update("jax_enable_x64", True)
from tests.ecosystem.test_numpyro import *
assert jax.device_count() == 2
check_mixed(run(GeodesicNUTS(mixed, metric="frame"), DATA, chain_method="parallel")[1])
"""
    run_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2")


@pytest.mark.slow
def test_frames_rotations_and_numpyros_own_curved_supports(float32):
    pull = np.array([[2.0, 0], [0, 1], [1, 1]])

    def model():
        numpyro.sample("frame", geodesic.MatrixVonMisesFisher(pull))
        numpyro.sample("turn", geodesic.MatrixVonMisesFisher(np.eye(2), rotation=True))
        numpyro.sample("angle", dist.VonMises(np.pi, 4.0))
        free = numpyro.sample("free", dist.ImproperUniform(dist.constraints.sphere, (), (3,)))
        numpyro.factor("pull", 5 * free[2])

    draws = run(GeodesicNUTS(model, metric="frame"), chain_method="sequential")[1]
    haar = haar_frames(3, 2, 200_000)
    assert_mean(draws["frame"], *importance(haar, (pull * haar).sum((1, 2))))
    assert_mean(draws["turn"], vmf_mean(2, 2) * np.eye(2))
    assert_mean(np.cos(draws["angle"]), -vmf_mean(2, 4))
    assert_mean(draws["free"], vmf_mean(3, 5) * POLE)


@pytest.mark.slow
def test_gibbs_with_a_discrete_label():
    def model():
        label = numpyro.sample("label", dist.Bernoulli(0.3))
        numpyro.sample("x", geodesic.VonMisesFisher(jnp.where(label, POLE, -POLE), 1.5))
        # The label moves this site's support, and must not move its value.
        numpyro.sample("wait", dist.Uniform(0, 1.0 + label))

    kernel = Gibbs([(DiscreteGibbs(model), ["label"]), (GeodesicNUTS(model, metric="frame"), None)])
    draws = run(kernel, num_chains=1, num_samples=12_000, chain_method="sequential")[1]
    assert_mean(draws["label"], 0.3)
    assert_mean(draws["x"], -0.4 * vmf_mean(3, 1.5) * POLE)
    assert_mean(draws["wait"], 0.65)


@pytest.mark.slow
def test_starts_are_honoured():
    values = {"mean": POLE, "rate": 2.0, "below": 1.0, "near": DATA[:2]}
    kernel = GeodesicNUTS(mixed, init_strategy=init_to_value(values=values))
    free = values | {"rate": np.log(2.0), "below": 0.0}
    for state in (
        kernel.init(KEY, 10, None, (DATA,), {}),
        GeodesicNUTS(mixed).init(jax.random.PRNGKey(0), 10, free, (DATA,), {}),
    ):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), state.z, free)


@pytest.mark.slow
def test_a_restart_goes_on_from_the_last_state():
    def model():
        numpyro.sample("scale", dist.Gamma(100.0, 4.0))

    first, draws = run(GeodesicNUTS(model, dense_mass=True, step_size=0.1), num_chains=1)
    assert_mean(draws["scale"].reshape(2, -1), 25)
    kernel = GeodesicNUTS(model, step_size=1e-4, adapt_step_size=False, max_tree_depth=1)
    second = MCMC(kernel, num_warmup=0, num_samples=1, progress_bar=False)
    second.run(KEY, init_params=first.last_state.z)
    np.testing.assert_allclose(second.get_samples()["scale"], draws["scale"][0, -1], rtol=1e-3)


@pytest.mark.parametrize(
    "strategy",
    [infer.init_to_median, infer.init_to_mean(), infer.init_to_feasible(), infer.init_to_uniform()],
)
@pytest.mark.slow
def test_every_strategy_starts_every_kind_of_site(strategy):
    def model():
        numpyro.sample("theirs", dist.ProjectedNormal(jnp.ones(3)))
        numpyro.sample("frame", geodesic.MatrixVonMisesFisher(np.eye(3, 2)))
        numpyro.sample("weights", geodesic.Uniform(gmc.Simplex(3)))
        numpyro.sample("scale", dist.LogNormal(numpyro.param("level", jax.random.normal)))

    state = GeodesicNUTS(model, init_strategy=strategy).init(KEY, 10, None, (), {})
    np.testing.assert_allclose(np.linalg.norm(state.z["theirs"]), 1)
    np.testing.assert_allclose(state.z["frame"].T @ state.z["frame"], np.eye(2), atol=1e-12)
    assert np.isfinite(state.potential_energy)


@pytest.mark.slow
def test_the_kernel_warns_of_components_and_of_a_bounded_angle(float32):
    def model():
        numpyro.sample("q", geodesic.Uniform(gmc.Stiefel(2, 2)))
        angle = numpyro.sample("angle", dist.Uniform(-np.pi, np.pi))
        numpyro.sample("seen", dist.VonMises(angle, 80.0), obs=-2.976)

    def whole_run():
        jax.block_until_ready(run(GeodesicNUTS(model, metric="frame"), num_samples=10)[1])
        jax.effects_barrier()

    assert list(listen(whole_run)[1]) == ["components", "bounded_angle"]


def test_numpyros_usual_names():
    law = geodesic.VonMisesFisher(POLE, np.array([1.0, 2.0]), validate_args=True)
    np.testing.assert_array_equal(law.concentration, [1, 2])
    np.testing.assert_array_equal(law.mean, [POLE, POLE])
    assert list(law.arg_constraints) == ["mean_direction", "concentration"]
    with pytest.raises(TypeError, match="metric="):
        GeodesicNUTS(mixed, inverse_mass_matrix=np.ones(3))


def learned_bingham():
    numpyro.sample("x", geodesic.Bingham(numpyro.sample("a", dist.Normal()) * np.diag(POLE)))


@pytest.mark.parametrize(
    ("kernel", "args", "message"),
    [
        (GeodesicNUTS(learned_bingham), (), "not normalised"),
        (GeodesicNUTS(lambda: numpyro.sample("k", dist.Poisson(1.0))), (), "'k' is discrete"),
        (GeodesicNUTS(mixed), (2 * DATA,), "not on Sphere"),
        (NUTS(mixed), (DATA,), "GeodesicNUTS"),
    ],
)
def test_what_would_be_quietly_wrong_is_refused(kernel, args, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kernel.init(KEY, 10, None, args, {})


@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_the_kernel_calls_back_only_where_there_is_a_host_backend(backend, monkeypatch):
    kernel = GeodesicNUTS(lambda: numpyro.sample("phase", dist.Uniform(0, 6.283)), metric="frame")
    state = jax.eval_shape(lambda key: kernel.init(key, 50, None, (), {}), KEY)
    monkeypatch.setattr("jax.extend.backend.backends", lambda: {backend: None})
    step = jax.make_jaxpr(lambda state: kernel.sample(state, (), {}))(state)
    assert bool(step.effects) == (backend == "cpu")
