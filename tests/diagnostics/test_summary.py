import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY, assert_mean, haar_frames, ignore_doubts, listen

DATA = np.random.default_rng(0).normal(size=(400, 6)) * [5, 2.5, 1, 1, 1, 1]


def run_and_listen(*arguments, **options):
    result, heard = listen(gmc.sample, KEY, *arguments, **options)
    return result, " ".join(heard.values())


@pytest.mark.quick
def test_chains_that_differ_by_signs_and_order_are_named_and_aligned():
    model, axes = gmc.models.probabilistic_pca(DATA, 2), np.eye(6, 2)
    starts = {
        "axes": [axes, -axes, axes[:, ::-1], axes * [1, -1]],
        "variances": [[24, 5], [24, 5], [5, 24], [24, 5]],
        "noise": 1,
    }
    result, warned = run_and_listen(*model[:2], args=model.args, initial_position=starts)
    assert "only by a symmetry" in warned
    assert "result.align('axes', permute_with=['variances'])" in warned
    aligned = result.align("axes", permute_with=["variances"])
    summary = aligned.summary()
    assert summary.warnings == []
    assert max(summary[name].r_hat.max() for name in summary) < 1.01
    assert summary["variances"].mean[0] > summary["variances"].mean[1]
    centre = summary.center("axes")
    np.testing.assert_allclose(centre.T @ centre, np.eye(2), atol=1e-12)
    np.testing.assert_allclose(centre, axes, atol=0.1)
    densities = jax.vmap(lambda p: model.logdensity_fn(p, *model.args))
    np.testing.assert_allclose(
        densities(jax.tree.map(lambda x: x[2], aligned.draws)), result.stats["lp"][2]
    )
    assert "worst of 10 more" in str(result.summary(max_rows=6))
    with pytest.raises(ValueError, match="permute_with names 'typo'"):
        result.align("axes", permute_with=["typo"])


@pytest.mark.slow
@ignore_doubts
def test_a_free_rotation_is_removed_with_its_linked_parameters():
    def density(p):
        return -50 * jnp.sum((p["axes"] @ p["scores"].T - 3 * np.eye(4, 2)) ** 2)

    result = gmc.sample(KEY, density, {"axes": gmc.Stiefel(4, 2), "scores": gmc.Euclidean(2, 2)})
    aligned = result.align("axes", flip_with=["scores"], rotate=True)
    assert aligned.summary()["axes"].sd.max() < 0.05
    assert aligned.summary()["scores"].r_hat.max() < 1.02
    products = [r.draws["axes"] @ r.draws["scores"].mT for r in (result, aligned)]
    np.testing.assert_allclose(*products, atol=1e-10)


@pytest.mark.parametrize("other", [[1, 0, 0], [0, 0, -1]], ids=["elsewhere", "opposite"])
def test_modes_that_really_differ_warn_aligned_or_not(other):
    def density(x, other):
        return jnp.logaddexp(500 * x[2], 500 * x @ other - 5)

    args = (np.array(other, float),)
    result, warned = run_and_listen(
        density, gmc.Sphere(3), args=args, initial_position=[[0, 0, 1], other] * 2, modes=False
    )
    assert "really differ" in warned
    assert "tempering=True" in warned
    with pytest.warns(gmc.SamplingWarning, match="really differ"):
        result.align()


@pytest.mark.slow
def test_summaries_respect_the_geometry_and_raise_no_false_alarm():
    turn = haar_frames(3, 3, 1)[0]
    turn *= np.linalg.det(turn)
    manifold = {
        "<b>turn": gmc.SpecialOrthogonal(3),
        "span": gmc.Grassmann(3, 2),
        "factor": gmc.CorrelationCholesky(2),
    }

    def density(p):
        return (
            5 * jnp.sum(turn * p["<b>turn"])
            + 300 * jnp.sum(p["span"][:2] ** 2)
            + jnp.log(p["factor"][1, 1])
        )

    result = gmc.sample(
        KEY, density, manifold, record=lambda p: p | {"one": jnp.sum(p["span"] ** 2) / 2}
    )
    summary = result.summary()
    mean = summary["<b>turn"].mean
    np.testing.assert_allclose(mean.T @ mean, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(mean, turn, atol=0.03)
    np.testing.assert_allclose(summary["span"].mean, np.diag([1, 1, 0]), atol=0.01)
    assert summary.warnings == []
    assert all(np.isfinite(summary[name]).all() for name in summary)
    assert "nan" not in str(summary)
    assert "&lt;b&gt;turn" in result._repr_html_()
    assert "<b>turn" not in result._repr_html_()


def test_the_table_holds_the_right_numbers():
    result = gmc.sample(KEY, lambda y: -(((y - 3) / 2) ** 2) / 2, gmc.Euclidean(), num_samples=5000)
    assert_mean(result.draws, 3)
    draws, row = (
        np.asarray(result.draws),
        str(result.summary(interval=0.5)).splitlines()[-1].split(),
    )
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.25, 0.75])]
    np.testing.assert_allclose(np.array(row[1:5], float), expected, atol=0.005)
