import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY

pytestmark = pytest.mark.quick


@pytest.mark.filterwarnings(
    "ignore:Passing a dict or None as alias_mapping"
)  # ArviZ, to Matplotlib
def test_labels_statistics_and_log_likelihood_reach_arviz():
    rows = gmc.distributions.VonMisesFisher([0, 0, 1], 8.0).sample(KEY, 30)
    model = gmc.models.mean_direction(rows)
    result = gmc.sample(KEY, *model[:2], args=model.args, kernel="nuts")

    def pointwise(p):
        return gmc.distributions.VonMisesFisher(p["mean"], p["concentration"]).log_prob(rows)

    data = result.to_arviz(
        coords={"axis": list("xyz")}, dims={"mean": ["axis"]}, log_likelihood_fn=pointwise
    )
    assert {"lp", "diverging", "tree_depth", "energy"} <= set(data.sample_stats.data_vars)
    row = az.summary(data, round_to=6).loc["mean[z]"]
    assert float(row["mean"]) == pytest.approx(float(result.draws["mean"][..., 2].mean()), abs=1e-4)
    assert float(row["ess_bulk"]) == pytest.approx(result.summary()["mean"].ess[2], rel=1e-3)
    loo = az.loo(data)
    # Two angles and a concentration.
    assert 2 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 5
    az.plot_trace(data)
    assert plt.gcf().axes
    plt.close("all")
    last = {name: x[1, -1] for name, x in result.draws.items()}
    np.testing.assert_allclose(data.log_likelihood["y"][1, -1], pointwise(last))
    with pytest.raises(ValueError, match="dims names"):
        result.to_arviz(dims={"typo": ["axis"]}, log_likelihood_fn=lambda p: jnp.zeros(2))


def test_the_export_keeps_every_name_and_a_subspace_without_its_basis():
    manifold = {"draw": gmc.Interval(0, 1), "span": gmc.Grassmann(3, 2), "w": gmc.Simplex(3)}
    result = gmc.sample(KEY, lambda p: 0.0, manifold)
    posterior, span = (
        result.to_arviz(dims={"w": "kind"}).posterior,
        np.asarray(result.draws["span"]),
    )
    np.testing.assert_array_equal(posterior["draw_"], result.draws["draw"])
    np.testing.assert_allclose(posterior["span_projector"], span @ span.mT, atol=1e-12)
    assert posterior["w"].dims == ("chain", "draw", "kind")


@pytest.mark.parametrize(("batch", "name"), [((2,), "run"), ((2, 3), "run_0"), ((2, 3), "run_1")])
def test_a_batch_keeps_a_parameter_with_the_name_of_its_axis(batch, name):
    one = gmc.sample(KEY, lambda p: 0.0, {name: gmc.Circle()}, metric="unit")
    many = jax.tree.map(lambda x: np.broadcast_to(x, (*batch, *np.shape(x))), one)
    np.testing.assert_array_equal(many.to_arviz().posterior[name + "_"], many.draws[name])
