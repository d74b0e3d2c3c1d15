"""A model with no data has an evidence of 1, or is told why it has not."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import reparam
from scipy import stats

import gmc_jax as gmc
import gmc_jax.numpyro as laws
from tests.support import ERRORS, KEY, assert_mean, listen

pytestmark = pytest.mark.usefixtures("float32")
UP, SPREAD = np.array([0.0, 0, 1]), np.diag([0.5, 1, 3])
IS_SEEN = np.array([True, False, True])

LAWS = {
    "Uniform": lambda: laws.Uniform(gmc.Stiefel(3, 2)),
    "VonMisesFisher": lambda: laws.VonMisesFisher(UP, 4.0),
    "Watson": lambda: laws.Watson(UP, 2.0),
    "Kent": lambda: laws.Kent(np.eye(3), 5.0, 1.0),
    "FisherBingham": lambda: laws.FisherBingham(UP, SPREAD),
    "Bingham": lambda: laws.Bingham(SPREAD),
    "AngularCentralGaussian": lambda: laws.AngularCentralGaussian(SPREAD),
    "MatrixAngularCentralGaussian": lambda: laws.MatrixAngularCentralGaussian(SPREAD, 2),
    "MatrixVonMisesFisher": lambda: laws.MatrixVonMisesFisher(SPREAD, rotation=True),
}
# Each with a point of its support.
SITES = {
    "real": (lambda: dist.Normal(1, 2), 0.3),
    "positive": (lambda: dist.Gamma(3, 2), 0.3),
    "bounded": (lambda: dist.TruncatedNormal(0, 1, low=-1), 0.3),
    "weights": (lambda: dist.Dirichlet(np.array([2.0, 3, 4])), [0.2, 0.3, 0.5]),
    "angle": (lambda: dist.VonMises(0, 2), 0.3),
    "direction": (LAWS["VonMisesFisher"], UP),
    "discrete": (lambda: dist.Categorical(np.array([0.2, 0.3, 0.5])), 1),
}


def slow_but(names, fast):
    return [pytest.param(x, marks=[] if x in fast else pytest.mark.slow) for x in names]


def assert_evidence(model, truth=0.0):
    found = laws.evidence(KEY, model)
    assert found.error < 0.05
    assert abs(found.log_evidence - truth) < ERRORS * found.error + 1e-3, found


def several():
    scale = numpyro.sample("scale", dist.LogNormal(0, 0.3))
    with numpyro.plate("rows", 2):
        numpyro.sample("level", dist.Normal(0, scale))
    numpyro.sample("axis", LAWS["Watson"]())


def test_every_law_of_ours_is_tried():
    assert {*LAWS, "MatrixBingham", "GeodesicNUTS"} == {x for x in laws.__all__ if x[0].isupper()}


@pytest.mark.parametrize("name", slow_but(LAWS, ["Bingham"]))
def test_each_of_our_laws_has_its_constant(name):
    assert_evidence(lambda: numpyro.sample("x", LAWS[name]()))


HANDLERS = {
    "scope": lambda: handlers.scope(several, "inner"),
    "do": lambda: handlers.do(several, {"scale": 2.0}),
    "reparam": lambda: handlers.reparam(several, {"level": reparam.LocScaleReparam(0.5)}),
    "scale": lambda: handlers.scale(several, 1.0),
    "mask": lambda: handlers.mask(several, np.array(True)),
    "seed": lambda: handlers.seed(several, 1),
    "infer_config": lambda: handlers.infer_config(several, lambda site: {}),
    "lift": lambda: handlers.lift(lambda: numpyro.param("p", 1.0), {"p": dist.Gamma(2, 1)}),
    "block": lambda: handlers.block(handlers.seed(several, 0), hide=["axis"]),
    "uncondition": lambda: handlers.uncondition(
        lambda: numpyro.sample("y", dist.Normal(), obs=2.0)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HANDLERS)
def test_a_handler_that_adds_no_data_leaves_it_at_one(name):
    assert_evidence(HANDLERS[name]())


@pytest.mark.parametrize("name", slow_but(SITES, ["real"]))
def test_obs_mask_counts_only_what_was_seen(name):
    law, point = SITES[name]

    def model():
        numpyro.sample("other", dist.Normal())
        with numpyro.plate("rows", 3):
            numpyro.sample("y", law(), obs=jnp.array([point] * 3), obs_mask=IS_SEEN)

    assert_evidence(model, 2 * float(law().log_prob(jnp.array(point))))


def partly_masked():
    with numpyro.plate("rows", 3), handlers.mask(mask=IS_SEEN):
        numpyro.sample("x", LAWS["Watson"]())


def observed_frames():
    numpyro.sample("other", dist.Normal())
    numpyro.sample("x", laws.MatrixVonMisesFisher(np.eye(3, 2)), obs=np.eye(3, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda: numpyro.sample("x", laws.MatrixBingham(SPREAD, [1, 0.5])), "law of x lacks"),
        (observed_frames, "law of x lacks"),
        (handlers.scale(lambda: numpyro.sample("x", dist.Normal()), 0.5), "x is scaled"),
        (partly_masked, "x is improper"),
    ],
)
def test_a_constant_that_cannot_be_had_is_told_of(model, cause):
    assert cause in listen(laws.evidence, KEY, model)[1]["unnormalized"]


def test_a_scale_acts_on_the_density_of_every_site_and_on_no_jacobian():
    @handlers.scale(scale=0.5)
    def model():
        numpyro.sample("half", dist.HalfNormal(1.0))
        numpyro.sample("cut", dist.TruncatedNormal(0.0, 1.0, low=0.0))

    for draws in laws.sample(KEY, model).draws.values():
        assert_mean(draws, stats.halfnorm.mean(scale=math.sqrt(2)))
