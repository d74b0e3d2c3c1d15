"""The chains jump between peaks, and weigh them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.measure import smallest_ess
from benchmarks.models.integrals import separated
from gmc_jax.flows.generators import Generators
from tests.support import ERRORS, KEY, assert_mean, assert_same, listen, vmf

SPHERE = gmc.Sphere(3)


def two_modes(x):
    """Their weights are 2/3 and 1/3."""
    return jnp.logaddexp(200 * (x[0] - 1) + np.log(4), 100 * (x[1] - 1))


def assert_weights(result, weights):
    found, errors, _ = zip(*result.modes, strict=True)
    assert len(found) == len(weights)
    assert max(errors) < 0.03
    assert (np.abs(np.subtract(found, weights)) < ERRORS * np.array(errors)).all(), result.modes


@pytest.mark.parametrize(
    ("size", "count", "on_sphere"),
    [
        (10, 3, True),
        pytest.param(100, 5, False, marks=pytest.mark.slow),
        pytest.param(100, 2, True, marks=pytest.mark.slow),
    ],
)
def test_separated_modes_get_their_weights(size, count, on_sphere, float32):
    target, weights, peaks = separated(size, count, on_sphere)
    # In many dimensions a dispersed start always climbs to the widest, so the others need leads.
    leads = (
        {"num_chains": count, "initial_position": peaks * (1 if on_sphere else 35)}
        if size > 10
        else {}
    )
    result = gmc.sample(KEY, *target[:2], modes=True, **leads)
    assert_weights(result, weights)
    np.testing.assert_allclose(
        [x.position @ peaks.T / np.linalg.norm(x.position) for x in result.modes],
        np.eye(count),
        atol=0.02,
    )
    is_in = np.argmax(result.draws @ peaks.T, -1)[..., None] == np.arange(count)
    assert smallest_ess(is_in) > 0.05 * result.stats["n_steps"].sum()
    assert "95 %" in repr(result.modes)


@pytest.mark.slow
def test_modes_that_overlap_are_exact(float32):
    def density(x):
        return jnp.logaddexp(-(x**2) / 2, np.log(1.5) - 4.5 * (x - 2.5) ** 2)

    result = gmc.sample(KEY, density, gmc.Euclidean(), modes=8, num_samples=20_000)
    assert len(result.modes) == 2
    assert_mean(
        np.stack([result.draws, result.draws**2], -1),
        [2.5 / 3, (2 + 6.25 + 1 / 9) / 3],
        ess_floor=10_000,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"tempering": 4},
        {"kernel": "nuts"},
        {"inequalities": lambda x: x[2]},
        {"num_warmup": 300, "metric": "frame"},
    ],
    ids=lambda x: next(iter(x)),
)
def test_jumps_serve_beside_other_options(options, float32):
    result, heard = listen(gmc.sample, KEY, two_modes, SPHERE, modes=16, **options)
    assert set(heard) <= {"round_trips"}
    assert_weights(result, [2 / 3, 1 / 3])
    assert_mean(result.draws[..., 0] > 0.5, 2 / 3)


@pytest.mark.slow
def test_the_advice_of_the_warning_cures_and_the_run_goes_on_from_a_file(tmp_path, float32):
    starts = {"initial_position": np.eye(3)[[0, 1, 0, 1]]}
    plain, heard = listen(gmc.sample, KEY, two_modes, SPHERE, modes=False, **starts)
    assert "modes=True" in heard["modes"]
    assert plain.modes is None
    result = gmc.sample(KEY, two_modes, SPHERE, modes=True, **starts)
    assert_weights(result, [2 / 3, 1 / 3])
    listen(
        gmc.sample,
        KEY,
        two_modes,
        SPHERE,
        modes=True,
        num_samples=10,
        checkpoint=tmp_path / "run.npz",
        **starts,
    )
    resumed = gmc.resume(gmc.load(tmp_path / "run.npz"), two_modes, num_samples=990)
    assert_same((resumed.draws, tuple(resumed.modes)), (result.draws, tuple(result.modes)))


@pytest.mark.slow
def test_under_a_trace_a_warm_start_brings_the_modes(float32):
    with pytest.raises(ValueError, match="warm_start"):
        jax.jit(lambda key: gmc.sample(key, two_modes, SPHERE, modes=True, tempering=3))(KEY)
    start = gmc.sample(KEY, two_modes, SPHERE, modes=True)
    assert_weights(
        jax.jit(lambda key: gmc.sample(key, two_modes, SPHERE, warm_start=start, num_warmup=0))(
            KEY
        ),
        [2 / 3, 1 / 3],
    )


@pytest.mark.slow
def test_copies_count_as_one(float32):
    def density(x):
        return jnp.logaddexp(200 * (x[0] ** 2 - 1) + np.log(3), 200 * (x[1] ** 2 - 1))

    assert_weights(gmc.sample(KEY, density, SPHERE, modes=True), [0.75, 0.25])

    def mirrored(x):
        """The middle mode is its own copy."""
        return jax.nn.logsumexp(-50 * (x - np.array([-2, 0, 2])) ** 2)

    assert_weights(gmc.sample(KEY, mirrored, gmc.Euclidean(), modes=True), [2 / 3, 1 / 3])


@pytest.mark.slow
def test_one_peak_has_all_the_weight(float32):
    result = gmc.sample(KEY, vmf, SPHERE, args=(100.0,), modes=4)
    assert [x[:2] for x in result.modes] == [(1, 0)]


@pytest.mark.slow
def test_rare_jumps_are_warned_of(float32):
    result = gmc.sample(KEY, two_modes, SPHERE, modes=True)

    def moved(x):
        return two_modes(jnp.array([x[0], 0.8 * x[1] + 0.6 * x[2], 0]))

    assert (
        "rare_jumps" in listen(gmc.sample, KEY, moved, SPHERE, warm_start=result, num_warmup=0)[1]
    )


@pytest.mark.slow
def test_closures_that_contradict_each_other_share_the_blame(float32):
    moves = [[1, 0, 0], [1, 0, 0], [2, 0.3, 0], [2, -0.3, 0]]
    information = [np.diag([4, 4, 100.0])] * 2 + [2500 * np.eye(3)] * 2
    model = gmc.models.pose_graph(
        [[0, 1], [1, 2], [0, 2], [0, 2]], moves, information, outlier_share=0.1
    )
    result = gmc.sample(KEY, *model[:2], args=model.args)
    np.testing.assert_allclose(model.outlier_chances(result)[2:], 0.5, atol=0.1)


@pytest.mark.parametrize(
    "space", [SPHERE, gmc.Stiefel(4, 2), *map(gmc.SpecialOrthogonal, (3, 4))], ids=str
)
def test_a_mirrored_peak_is_not_in_the_peaks_own_chart(space):
    motion = Generators((space,)).motions[0]
    peaks = np.array(jax.vmap(space.uniform)(jax.random.split(KEY, 200)), np.float32)
    signs = (
        np.float32(-1)
        if space == SPHERE
        else np.where(np.arange(space.shape[1]) < 2, -1, 1).astype(np.float32)
    )
    for peak in peaks[:, None]:
        with np.errstate(all="ignore"):
            assert not (np.abs(motion.chart(motion.anchor(peak), peak * signs)) < 100).all()
