"""Posterior means and the evidence, with their derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import ERRORS, KEY, vmf

pytestmark = pytest.mark.usefixtures("float32")
SPHERE, KEYS = gmc.Sphere(3), jax.random.split(KEY, 8)


def log_integral(pull):
    return pull + jnp.log(2 * np.pi * (1 - jnp.exp(-2 * pull)) / pull)


def with_two_derivatives(function, at):
    def slope(x):
        (value, more), change = jax.jvp(function, (x,), (1.0,))
        return (value, change[0]), more

    ((value, first), more), ((_, second), _) = jax.jvp(slope, (at,), (1.0,))
    return jnp.stack([value, first, second]), more


def exactly(function, at):
    return np.asarray(with_two_derivatives(lambda x: (function(x), ()), at)[0])


def assert_over_keys(found, exact, relative):
    """Their scatter gives the errors, each of which must be a small share of its number."""
    errors = np.std(found, 0, ddof=1) / len(found) ** 0.5
    assert (errors < relative * np.abs(exact)).all(), errors / exact
    assert (np.abs(np.mean(found, 0) - exact) < ERRORS * errors + 1e-6).all(), (found, exact)


def test_a_mean_has_its_derivatives_in_args_and_in_what_is_closed_over():
    def mean(key, pull):
        given = (
            lambda x, half: {"y": pull * half * x[2]},
            lambda x, half: (half + pull / 2) * x[2],
        )
        found = gmc.expectation(key, *given, SPHERE, (pull / 2,), record=jnp.square)
        return found.value["y"] * 2 / pull**2, found.error["y"] * 2 / pull**2

    found, errors = zip(
        *(with_two_derivatives(lambda x, k=k: mean(k, x), 4.0) for k in KEYS), strict=True
    )
    exact = exactly(jax.grad(log_integral), 4.0)
    assert_over_keys(found, exact, 0.06)
    assert 0.3 < np.mean(((np.array(found)[:, 0] - exact[0]) / np.array(errors)) ** 2) < 3


def test_so_has_the_evidence():
    def value(key, pull):
        return gmc.evidence(key, vmf, SPHERE, (pull,)).log_evidence, ()

    found = [with_two_derivatives(lambda x, k=k: value(k, x), 4.0)[0] for k in KEYS]
    assert_over_keys(found, exactly(log_integral, 4.0), 0.03)
    slope = jax.grad(lambda x: value(KEY, x)[0])(4.0)
    assert slope == pytest.approx(float(jax.grad(log_integral)(4.0)), abs=0.03)


def peaks(x, pull, log_weights):
    return jax.nn.logsumexp(pull * jnp.r_[x, -x] + log_weights)


@pytest.mark.slow
def test_under_jit_and_vmap_the_evidence_counts_modes_and_copies_or_says_that_it_cannot():
    def run(key, pull, log_weights):
        def value(pull):
            found = gmc.evidence(key, peaks, gmc.Sphere(5), (pull, log_weights))
            return found.log_evidence, found

        return with_two_derivatives(value, pull)

    def exact(pull):
        sinh, cosh = ((1 + sign * jnp.exp(-2 * pull)) / 2 for sign in (-1, 1))
        return pull + jnp.log(8 * np.pi**2 * (cosh - sinh / pull) / pull**2)

    program = jax.jit(jax.vmap(run, (0, None, None)), compiler_options=gmc.compiler_options())
    for pull, weights in [(3.0, [1]), (100.0, [1, 2, 0.5]), (100.0, [1] * 6)]:
        logs = np.r_[np.log(weights), np.full(10 - len(weights), -1e4)]
        numbers, found = program(KEYS, pull, logs)
        truth = exactly(exact, pull) + np.array([np.log(sum(weights)), 0, 0])
        assert_over_keys(numbers, truth, 0.03)
        assert (np.abs(found.log_evidence - truth[0]) < ERRORS * found.error).all()
        assert found.error.max() < 0.05
    found = program(KEYS, 100.0, np.zeros(10))[1]
    assert np.isinf(found.error).all()
    assert all("evidence" in [x.kind for x in own] for own in found.result.untrusted().values())


@pytest.mark.slow
def test_a_scan_carries_the_run_from_a_plain_call_on():
    def loss(pull, key, run):
        found = gmc.expectation(key, lambda x, _: x[2], vmf, SPHERE, (pull,), warm_start=run)
        return (1 / (1 - found.value) - 50) ** 2 / 2, found.result

    def step(now, key):
        slope, run = jax.grad(loss, has_aux=True)(now[0], key, now[1])
        return (now[0] - slope / 3, run), None

    first = (20.0, gmc.sample(KEY, vmf, SPHERE, args=(20.0,)))
    pull, run = jax.lax.scan(step, first, jax.random.split(KEY, 20))[0]
    assert abs(pull - 50) < 2
    assert not run.untrusted()


def mean_of(logdensity, manifold=SPHERE, **options):
    return gmc.expectation(KEY, lambda x, *_: x.sum(), logdensity, manifold, **options).value


REFUSED = {
    "gmc_jax.expectation": lambda t: gmc.sample(KEY, vmf, SPHERE, args=(t,)).draws.mean(),
    "the inequalities": lambda t: mean_of(vmf, args=(t,), inequalities=lambda x, t: x[0] - t),
    "the equalities": lambda t: mean_of(vmf, args=(t,), equalities=lambda x, t: x[0] - t),
    "a bound": lambda t: mean_of(lambda x: -x, gmc.Interval(0, t)),
    "a wall": lambda t: mean_of(lambda x: jnp.where(x[0] < t, x[2], -jnp.inf)),
    "beyond which": lambda t: mean_of(
        lambda x: jax.lax.cond(x[0] < t, lambda: x[2], lambda: -jnp.inf)
    ),
    "is -inf": lambda t: mean_of(lambda x: jax.scipy.stats.uniform.logpdf(x[0], 0, t) + vmf(x)),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_derivative_that_would_be_wrong_is_refused_by_name(words):
    with pytest.raises(ValueError, match=words):
        jax.grad(REFUSED[words])(0.5)


def test_so_it_is_through_a_jit():
    options = {"metric": "unit", "num_warmup": 0}
    run = jax.jit(lambda t: gmc.sample(KEY, vmf, SPHERE, args=(t,), **options).draws.mean())
    with pytest.raises(ValueError, match=r"gmc_jax\.expectation"):
        jax.grad(run)(0.5)


def test_a_wall_that_stays_where_it_is_does_no_harm():
    def mean(rate):
        def density(x, rate):
            return jnp.where((x > 0) & (rate > 0), -rate * x, -jnp.inf)

        return mean_of(
            density, gmc.Euclidean(), args=(rate,), inequalities=lambda x, _: x, num_samples=4000
        )

    assert jax.grad(mean)(2.0) == pytest.approx(-1 / 4, rel=0.15)
