"""A density is conditioned on equalities across its parameters."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmc_jax as gmc
from benchmarks.measure import lesser_ess
from gmc_jax.engine import clock
from gmc_jax.sampling import sample as sample_module
from tests.support import KEY, assert_mean, haar_frames, importance, listen, vmf_mean

SPACE = {"axis": gmc.Sphere(3), "normal": gmc.Euclidean(3), "size": gmc.Positive()}
SCALES = np.array([1e3, 2e3, 5e2])


def density(p, pull):
    return pull * p["axis"][2] - jnp.sum((p["normal"] / SCALES - 1) ** 2) / 2 - p["size"]


def across(p, _):
    """The second follows from the first."""
    return {
        "once": p["size"] ** 0.5 * p["axis"] @ p["normal"],
        "again": 1e-9j * p["size"] ** 0.5 * p["axis"] @ p["normal"],
    }


def watch(p):
    return np.concatenate([p["axis"], p["size"][..., None] ** 0.5], -1)


def exact(pull, is_allowed=lambda axes: True):
    """Given the axis, its product with `normal` is a normal number. The size is Gamma(½)."""
    axes = haar_frames(3, 1, 400_000)[..., 0]
    logs = pull * axes[:, 2] + stats.norm.logpdf(
        0, axes @ SCALES, np.linalg.norm(axes * SCALES, axis=1)
    )
    mean, error = importance(axes, np.where(is_allowed(axes), logs, -np.inf))
    return np.append(mean, np.pi**-0.5), np.append(error, 0)


def test_the_law_is_the_conditioned_one_and_the_run_goes_on(tmp_path, float32):
    options = {"args": (2.0,), "equalities": across}
    result = gmc.sample(KEY, density, SPACE, **options)
    assert result.manifold == SPACE
    assert np.abs((result.draws["axis"] * result.draws["normal"]).sum(-1)).max() < 0.1
    np.testing.assert_allclose(
        result.stats["lp"], jax.vmap(jax.vmap(lambda p: density(p, 2)))(result.draws), atol=1e-3
    )
    assert_mean(watch(result.draws), *exact(2))
    assert result.summary().center("axis") @ result.summary().center("axis") == pytest.approx(1)

    result.save(tmp_path / "run.npz")
    loaded = gmc.load(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="had equalities"):
        gmc.resume(loaded, density, num_samples=5, args=(2.0,))
    assert_mean(
        watch(gmc.resume(loaded, density, num_samples=1000, **options).draws),
        *exact(2),
        ess_floor=800,
    )


@pytest.mark.slow
def test_it_works_beside_walls_and_from_a_warm_start_under_a_trace(float32):
    options = {"equalities": across, "inequalities": lambda p, _: p["axis"][0]}
    start = gmc.sample(KEY, density, SPACE, args=(2.0,), num_samples=2000, **options)
    assert_mean(watch(start.draws), *exact(2, lambda axes: axes[:, 0] > 0))

    def refit(pull, start):
        return gmc.sample(
            KEY, density, SPACE, args=(pull,), warm_start=start, num_samples=2000, **options
        ).draws

    assert_mean(watch(jax.jit(refit)(3.0, start)), *exact(3, lambda axes: axes[:, 0] > 0))
    with pytest.raises(ValueError, match="need a warm_start"):
        jax.jit(refit)(3.0, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space", [gmc.SpecialOrthogonal(3), gmc.RigidMotion(3), gmc.Stiefel(3, 2)], ids=str
)
def test_a_zero_in_a_frame(space, float32):
    """The first column is then uniform on a circle, and the second on the circle across it."""

    def prior(x):
        return -jnp.sum(x[:3, 3:] ** 2) / 2

    result = gmc.sample(KEY, prior, space, equalities=lambda x: x[0, 0])
    draws = result.draws
    assert result.stats["n_steps"].mean() < 20
    assert_mean(
        np.stack([draws[..., 1, 0] ** 2, draws[..., 0, 1] ** 2, draws[..., 1, 1] ** 2], -1),
        [0.5, 0.5, 0.25],
    )


@pytest.mark.slow
def test_a_zero_in_a_unitary_matrix_and_a_model_that_is_improper_without(float32):
    space = {"u": gmc.SpecialUnitary(3), "x": gmc.Euclidean(2)}

    def equalities(p):
        return p["u"][0, 0], p["x"][0] - p["x"][1]

    draws = gmc.sample(KEY, lambda p: -(p["x"][0] ** 2) / 2, space, equalities=equalities).draws
    assert_mean(
        np.stack([abs(draws["u"][..., 1, 0]) ** 4, draws["x"][..., 1] ** 2], -1), [1 / 3, 1]
    )


@pytest.mark.slow
def test_equations_that_repeat_each_other_in_varying_ways_keep_their_units(float32):
    """On the surface x = r axis, the two singular values that count are both √(1 + r²).

    The surface's area has that factor twice too, so the law is the density of (axis, r) itself.
    """
    scales = np.array([1.0, 1, 6])

    def logdensity(p):
        return -jnp.sum((p["x"] / scales) ** 2) / 2

    space = {"axis": gmc.Sphere(3), "x": gmc.Euclidean(3)}
    result = gmc.sample(KEY, logdensity, space, equalities=lambda p: jnp.cross(p["axis"], p["x"]))
    axes = haar_frames(3, 1, 400_000)[..., 0]
    logs = -np.log(np.linalg.norm(axes / scales, axis=1))
    assert_mean(result.draws["axis"] ** 2, *importance(axes**2, logs))


@pytest.mark.slow
def test_pieces_are_warned_of(float32):
    starts = [[0.8, 0, 0.6], [0.8, 0, -0.6]] * 2
    options = {"equalities": lambda x: x[2] ** 2 - 0.36, "initial_position": starts}
    assert "pieces" in listen(gmc.sample, KEY, lambda x: x[2], gmc.Sphere(3), **options)[1]


@pytest.mark.parametrize(
    ("equalities", "error", "words"),
    [
        pytest.param(
            lambda x: {"a": x[0], "b": x[1] - 2},
            ValueError,
            r"equalities\(...\)\['b'\]",
            marks=pytest.mark.slow,
        ),
        (lambda x: (x[0], 1 + 0 * x[0]), ValueError, r"\[1\] cannot be met"),
        (lambda x: x[0] == 0, TypeError, "return a - b"),
        ("x[0]", TypeError, "must be a function"),
    ],
)
def test_what_cannot_be_met_is_named(equalities, error, words, float32):
    with pytest.raises(error, match=words):
        gmc.sample(KEY, lambda x: x[2], gmc.Sphere(3), equalities=equalities)


@pytest.mark.slow
def test_a_numpyro_model_is_conditioned(float32):
    import numpyro
    import numpyro.distributions as dist

    import gmc_jax.numpyro

    def model(total):
        numpyro.sample("parts", dist.Gamma(jnp.array([1.0, 2, 3])))

    result = gmc_jax.numpyro.sample(
        KEY, model, args=(4.0,), equalities=lambda p, total: p["parts"].sum() - total
    )
    assert_mean(result.draws["parts"], np.array([1, 2, 3]) * 4 / 6)


BASES = (
    np.array([[[1, 0], [0, 1]], [[1, 1], [1, -1]], [[1, 1j], [1, -1j]]])
    / np.array([1, 2, 2])[:, None, None] ** 0.5
)


def experiment(gate, shots, qubits=1):
    """On a gate that depolarises one time in ten."""
    bases = np.array(
        [functools.reduce(np.kron, x) for x in itertools.product(BASES, repeat=qubits)]
    )
    inputs = np.array(
        [
            functools.reduce(np.kron, x)
            for x in itertools.product(BASES.reshape(6, 2)[[0, 1, 2, 4]], repeat=qubits)
        ]
    )
    chances = 0.9 * np.abs(
        np.einsum("moa,ab,sb->smo", bases.conj(), gate, inputs)
    ) ** 2 + 0.1 / len(gate)
    return inputs, bases, np.random.default_rng(0).multinomial(shots, chances)


@pytest.mark.slow
@pytest.mark.parametrize("qubits", [1, 2])
def test_a_channel_has_its_fidelity(qubits, float32):
    gate = stats.unitary_group.rvs(2**qubits, random_state=0)
    model = gmc.models.process_tomography(*experiment(gate, 100_000, qubits))
    result = gmc.sample(KEY, *model[:2], args=model.args, num_samples=1000 // qubits)
    fidelity = model.fidelity(result, gate)
    assert abs(fidelity.mean() - 0.9 - 0.1 / 4**qubits) < 4 * fidelity.std() < 0.01
    assert lesser_ess(fidelity) > 0.05 / qubits**2 * result.stats["n_steps"].sum()


@pytest.mark.slow
def test_with_no_counts_a_channel_is_flat_and_false_counts_misfit(float32):
    inputs, bases, counts = experiment(np.eye(2), 1000)
    model = gmc.models.process_tomography(inputs, bases, 0 * counts)
    chois = gmc.sample(KEY, *model[:2], args=model.args).draws["choi"]
    noise = np.random.default_rng(0).normal(size=(2, 100_000, 2, 8))
    left, _, right = np.linalg.svd(noise[0] + 1j * noise[1], full_matrices=False)
    roots = (left @ right).reshape(-1, 4, 4) / 2**0.5
    purities = (np.abs(roots @ roots.conj().mT) ** 2).sum((1, 2))
    assert_mean((np.abs(chois) ** 2).sum((-2, -1)), purities.mean(), purities.std() / 300)
    # The transpose is positive, but no channel.
    model = gmc.models.process_tomography(inputs.conj(), bases, counts)
    assert "No channel fits" in listen(gmc.sample, KEY, *model[:2], args=model.args)[1]["misfit"]


@pytest.mark.slow
def test_entries_that_are_fixed_raise_no_alarm_but_coarse_ones_do(float32):
    def run(offset):
        def density(p):
            return 4 * p["axis"][2] - jnp.sum((p["b"] - np.array([0, 0, offset])) ** 2) / 2

        def fixed(p):
            return p["axis"][0], p["b"][0], p["b"][1] - 1.3

        space = {"axis": gmc.Sphere(3), "b": gmc.Euclidean(3)}
        start = {"b": np.array([0, 1.3, offset])}
        return listen(gmc.sample, KEY, density, space, equalities=fixed, initial_position=start)

    result, heard = run(0)
    assert not heard
    assert_mean(result.draws["axis"][..., 2], vmf_mean(2, 4))
    assert max(result.diagnostics().r_hat.values()) < 1.02
    assert "rounding" in run(3e7)[1]


def lost_trace(chois):
    return np.einsum("...iaja->...ij", np.reshape(chois, (-1, 2, 2, 2, 2))) - np.eye(2) / 2


def unital(p, *_):
    return jnp.einsum("iaib->ab", p["choi"].reshape(2, 2, 2, 2)) - jnp.eye(2) / 2


@pytest.mark.slow
def test_a_models_equalities_hold_beside_the_users(float32):
    density, space, args = gmc.models.process_tomography(*experiment(np.eye(2), 100))
    result = gmc.sample(KEY, density, space, args=args, equalities=unital, num_samples=300)
    chois = gmc.resume(result, density, args=args, num_samples=10).draws["choi"].reshape(-1, 4, 4)
    assert np.abs(lost_trace(chois)).max() < 1e-4
    assert np.abs(jax.vmap(unital)({"choi": chois})).max() < 1e-4


@pytest.mark.slow
def test_a_models_equalities_hold_inside_a_density_of_the_users(float32):
    model = gmc.models.process_tomography(*experiment(np.eye(2), 100))

    @jax.jit
    def with_a_prior(p):
        prior = -((p["level"] - p["channel"][0, 0].real) ** 2) / 2
        return model.logdensity_fn({"choi": p["channel"]}, *model.args) + prior

    space = {"channel": gmc.DensityMatrix(4), "level": gmc.Euclidean()}
    draws = gmc.sample(KEY, with_a_prior, space).draws
    assert np.abs(lost_trace(draws["channel"])).max() < 1e-4
    assert_mean((draws["level"] - draws["channel"][..., 0, 0].real) ** 2, 1)


@pytest.mark.slow
def test_optimize_keeps_a_models_equalities(float32):
    model = gmc.models.process_tomography(*experiment(np.eye(2), 100))
    peak = gmc.optimize(KEY, *model[:2], args=model.args, num_starts=4)
    assert np.abs(lost_trace(peak.position["choi"])).max() < 1e-4
    best_draw = gmc.sample(KEY, *model[:2], args=model.args).stats["lp"].max()
    assert best_draw - 1e-2 < peak.logdensity < best_draw + 3


def test_optimize_finds_the_peak_on_a_surface(float32):
    def height(p):
        return p["x"] @ jnp.array([3.0, 4, 12]) - (p["y"] - 1) ** 2

    def level(p):
        return p["x"][2] - 0.6, p["y"] - 2

    space = {"x": gmc.Sphere(3), "y": gmc.Positive()}
    peak = gmc.optimize(KEY, height, space, equalities=level, num_starts=4)
    np.testing.assert_allclose(peak.position["x"], [0.48, 0.64, 0.6], atol=1e-3)
    assert peak.logdensity == pytest.approx(10.2, abs=1e-3)


def test_what_cannot_keep_a_models_equalities_refuses_it():
    model = gmc.models.process_tomography(*experiment(np.eye(2), 100))
    start = model.initial_position

    def density(p):
        return model.logdensity_fn(p, *model.args)

    for call in (
        lambda: gmc.evidence(KEY, density, model.manifold),
        lambda: gmc.warmup(KEY, density, model.manifold, start),
        lambda: gmc.nuts(density, model.manifold, 0.1).init(start),
        lambda: gmc.sample(KEY, jax.checkpoint(density), model.manifold),
    ):
        with pytest.raises(ValueError, match="equalities"):
            call()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_pilot_survives_draws_on_the_edge_of_their_space(float32):
    inputs, bases, _ = experiment(np.eye(2), 1)
    chances = np.abs(np.einsum("moa,sa->smo", bases.conj(), inputs)) ** 2
    model = gmc.models.process_tomography(inputs, bases, np.round(100_000 * chances))
    options = {"args": model.args, "num_warmup": 50, "num_samples": 20}
    result = listen(gmc.sample, KEY, *model[:2], **options)[0]
    assert model.fidelity(result, np.eye(2)).min() > 0.999


@pytest.mark.slow
def test_the_pilot_keeps_to_the_deadline(monkeypatch):
    transitions, run = [], sample_module.run

    def counted(call):
        result = run(call)
        transitions.append(result._settings.num_warmup + result.stats["lp"].shape[1])
        return result

    monkeypatch.setattr(sample_module, "run", counted)
    monkeypatch.setattr(clock, "_LEAST_WARMUP", 0)
    options = {"equalities": lambda x: x.sum() - 1, "max_seconds": 1e-3}
    result, heard = listen(gmc.sample, KEY, lambda x: -x @ x / 2, gmc.Euclidean(3), **options)
    assert "deadline" in heard
    assert sum(transitions) < 100
    np.testing.assert_allclose(result.draws.sum(-1), 1)


def test_too_many_numbers_are_refused_by_name():
    with pytest.raises(ValueError, match="equalities allows at most 1,500 numbers"):
        gmc.sample(KEY, lambda x: -x @ x, gmc.Euclidean(100_000), equalities=jnp.sum)
