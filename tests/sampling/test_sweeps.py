"""The sampler as one step of a sweep, and summaries of a sweep's draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import gmc_jax as gmc
from tests.support import KEY, assert_mean, assert_same, listen, vmf, vmf_mean

pytestmark = pytest.mark.usefixtures("float32")
SPHERE = gmc.Sphere(3)


@pytest.mark.parametrize("name", ["hmc", "nuts", "langevin"])
def test_the_parameters_of_warmup_work_inside_a_scan(name):
    state, parameters = gmc.warmup(KEY, vmf, SPHERE, [0, 0, 1], 200, kernel=name)
    move = gmc.open_kernel(getattr(gmc, name), SPHERE, **parameters)

    def sweep(state, key):
        state = move.step(key, state, vmf)[0]
        return state, state.position

    draws = jax.lax.scan(sweep, move.init(state.position, vmf), jax.random.split(KEY, 4000))[1]
    assert_mean(draws[None], [0, 0, vmf_mean(3, 10)])


@pytest.mark.slow
@pytest.mark.parametrize("first_pull", [0.0, 30.0], ids=["from scales", "from a chart"])
def test_a_step_tunes_itself_to_a_conditional_that_has_changed(first_pull):
    def step(key, pull, run=None, **options):
        given = {"args": (pull,), "num_chains": 1, "num_samples": 1, "warm_start": run}
        return gmc.sample(key, vmf, SPHERE, **given, **options)

    def tuning(run, own):
        return step(*own, run), None

    def sweep(run, key):
        """The pull is 500 or 1,000, with equal prior chances."""
        keys, pulls = jax.random.split(key), np.array([500.0, 1000])
        label = jax.random.categorical(keys[0], pulls * (run.draws[0, 0, 2] - 1) + np.log(pulls))
        run = step(keys[1], jnp.asarray(pulls)[label], run, num_warmup=0)
        return run, (label, run.stats["n_steps"][0, 0])

    run, pulls = listen(step, KEY, first_pull)[0], np.geomspace(30, 750, 10)
    run = jax.lax.scan(tuning, run, (jax.random.split(KEY, 10), pulls))[0]
    assert "minor modes" not in str(run.warmup)
    labels, gradients = jax.lax.scan(sweep, run, jax.random.split(KEY, 4000))[1]
    assert_mean(labels[None], 0.5, ess_floor=1000)
    assert gradients.mean() < 6


def test_any_draws_get_the_summary_its_warnings_and_an_alignment():
    result = gmc.sample(KEY, vmf, SPHERE, args=(100.0,))
    assert_same(gmc.summarize(result.draws, SPHERE)["x"], result.summary()["x"])
    flipped = {"axis": result.draws * np.array([1, -1, 1, 1], "f")[:, None, None]}
    summary = gmc.summarize(flipped, {"axis": SPHERE})
    assert 'summary.align("axis")' in summary.warnings[0].replace("'", '"')
    assert not summary.align("axis").warnings
    assert np.ptp(np.sign(summary.align("axis").draws["axis"][..., 2])) == 0
    judged = gmc.summarize(flipped, {"axis": SPHERE}, logdensity_fn=lambda p: vmf(p["axis"]))
    assert "modes that really differ" in judged.warnings[0]
    for draws, words in [(result.draws[0], "chains, draws"), (2 * result.draws, "far from")]:
        with pytest.raises(ValueError, match=words):
            gmc.summarize(draws, SPHERE)


def test_a_slow_spread_is_not_taken_for_a_symmetry():
    # As in a funnel: each draw has a fresh sign, and its scale wanders.
    rng, texts = np.random.default_rng(0), []
    for _ in range(40):
        logs = lfilter([1], [1, -0.995], rng.normal(0, 0.1, (4, 2000)))[:, 1000:, None]
        texts += gmc.summarize(
            np.exp(logs) * rng.normal(size=(4, 1000, 2)), gmc.Euclidean(2)
        ).warnings
    assert sum("not converged" in text for text in texts) > 30
    assert not any("symmetry" in text for text in texts)


def test_what_is_no_array_in_args_is_held_fixed():
    def density(x, network):
        if network["is_sharp"] and network["name"] == "tall":
            x = jnp.reshape(x, (network["size"],))
        return network["activation"](network["weights"] @ x)[2]

    network = {"weights": 10 * np.eye(3), "is_sharp": True, "name": "tall", "size": 3}
    for sign, activation in [(1, jnp.positive), (-1, lambda x: -x)]:
        result = gmc.sample(KEY, density, SPHERE, args=(network | {"activation": activation},))
        assert_mean(result.draws[..., 2], sign * vmf_mean(3, 10))
