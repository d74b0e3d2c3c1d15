"""A batch of runs is a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from gmc_jax.common.trees import take
from tests.support import KEY, assert_same, ignore_doubts, listen, vmf

SPACE = {"axis": gmc.Sphere(3), "x": gmc.Euclidean(2)}


def batch():
    """In the last column of runs the chains sit at opposite ends of the axis."""

    def fit(key, pull):
        def density(p):
            return pull * p["axis"][2] ** 2 - p["x"] @ p["x"] / 2

        start = {"axis": jnp.array([[0, 0, 1.0], [0, 0, -1]] * 2)}
        return gmc.sample(key, density, SPACE, initial_position=start, num_samples=500)

    pulls = jnp.array([[0.0, 1, 100], [-5, 0.5, 200]])
    return jax.jit(jax.vmap(jax.vmap(fit)))(jax.random.split(KEY, (2, 3)), pulls)


@pytest.mark.slow
@ignore_doubts
def test_its_methods_are_those_of_each_run_with_its_axes_first(tmp_path):
    whole = batch()
    one, summary = take(whole, (1, 2)), whole.summary()
    assert_same(take(summary["x"], (1, 2)), one.summary()["x"])
    assert_same(summary.center("axis")[1, 2], one.summary().center("axis"))
    assert_same(whole.covariance("x")[1, 2], one.covariance("x"))
    assert "2 of 6 runs cannot be trusted" in (text := repr(summary))
    assert "(0, 2), (1, 2)" in text
    assert len(text.splitlines()) == 5

    aligned = whole.align("axis")
    assert_same(take(aligned.draws, (1, 2)), one.align("axis").draws)
    assert "0 of 6" in repr(aligned.summary())

    whole.save(tmp_path / "batch.npz")
    loaded = gmc.load(tmp_path / "batch.npz")
    assert_same(*(jax.tree.leaves(x) for x in (loaded, whole)))
    assert list(loaded.untrusted()) == [(0, 2), (1, 2)]

    data = whole.to_arviz(dims={"x": "side"}, log_likelihood_fn=lambda p: p["x"] ** 2)
    assert data.posterior["x"].dims == ("run_0", "run_1", "chain", "draw", "side")
    assert_same(data.posterior["axis"].values, whole.draws["axis"])
    assert_same(data.sample_stats["lp"].values, whole.stats["lp"])
    np.testing.assert_allclose(data.log_likelihood["y"].values, whole.draws["x"] ** 2)


@pytest.mark.usefixtures("float32")
def test_unlike_runs_are_stacked_saved_and_taken_apart(tmp_path):
    given = [(100.0, {}), (1.0, {}), (30.0, {"kernel": "nuts"}), (100.0, {})]
    runs = [gmc.sample(KEY, vmf, gmc.Sphere(3), args=(x,), **options) for x, options in given]
    whole = gmc.stack(runs)
    whole.save(tmp_path / "batch.npz")
    for batch in (whole, gmc.load(tmp_path / "batch.npz"), jax.jit(lambda x: x)(whole)):
        assert len(batch) == 4
        assert "0 of 4" in repr(batch.summary())
        for k, (run, back) in enumerate(zip(runs, batch, strict=True)):
            assert_same(*(jax.tree.leaves(x) for x in (back, run)))
            assert take(batch, k).metric == run.metric
    longer = [gmc.resume(x, vmf, args=(30.0,), num_samples=10) for x in (whole[-2], runs[2])]
    assert_same(longer[0].draws, longer[1].draws)
    aligned, heard = listen(whole.align)
    assert aligned[0]._settings.is_aligned
    assert list(heard) == ["not_a_symmetry"]
    assert whole.to_arviz().posterior["x"].shape == (4, 4, 1000, 3)
    assert_same(whole[np.array([2, 0])].draws, np.stack([runs[2].draws, runs[0].draws]))
    with pytest.raises(IndexError):
        whole[4]
    with pytest.raises(TypeError, match="one run"):
        runs[0][0]
    with pytest.raises(ValueError, match="draws of run 1"):
        gmc.stack([runs[2], longer[0]])
