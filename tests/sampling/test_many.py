"""A posterior for each of many data sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from gmc_jax.sampling.many import keeping, runs
from tests.flows.test_funnels import NEAL
from tests.support import KEY, assert_mean, assert_same, ignore_doubts, listen, vmf, vmf_mean

pytestmark = pytest.mark.usefixtures("float32")
SPHERE, PULLS = gmc.Sphere(3), np.array([np.nan, 0.5, 300, 20, np.nan, 100, 2])
SOUND = np.isfinite(PULLS)


def many(pulls=PULLS, **options):
    return listen(gmc.sample_many, KEY, vmf, SPHERE, args=(pulls,), **options)


def assert_each(values, exact):
    assert_mean(np.moveaxis(np.asarray(values), 0, -1), exact)


def test_each_gets_its_own_posterior_and_one_with_no_start_spoils_no_other(tmp_path):
    batch, heard = many()
    assert list(heard) == ["untrusted"]
    assert "2 of 7 runs cannot be trusted (no_start in 2)" in heard["untrusted"]
    assert_each(batch.draws[SOUND, ..., 2], vmf_mean(3, PULLS[SOUND]))
    assert [batch[k].metric["x"] for k in (1, 2)] == ["frame", "joint"]
    batch.save(tmp_path / "batch.npz")
    for each in (batch, gmc.load(tmp_path / "batch.npz")):
        assert list(each.untrusted()) == [0, 4]
        assert np.isfinite(each.summary().center("x")).all(1).tolist() == SOUND.tolist()
        assert np.isfinite(each.covariance()).all((1, 2)).tolist() == SOUND.tolist()
        assert "nan" not in repr(each.summary())
        assert list(each[3:].untrusted()) == [1]
    with pytest.raises(ValueError, match="has no draws"):
        batch[0].summary()


def test_the_warning_points_at_the_users_line():
    with pytest.warns(gmc.SamplingWarning) as caught:
        gmc.sample_many(KEY, vmf, SPHERE, args=(PULLS[:2],))
    assert caught[0].filename == __file__


def test_a_summary_alone_is_that_of_the_draws():
    whole, kept = many()[0].summary(), many(keep="summary")[0]
    assert_same(kept["x"], whole["x"])
    assert_same((kept.center("x"), kept.cone("x")), (whole.center("x"), whole.cone("x")))
    assert list(kept.untrusted()) == [0, 4]
    assert repr(kept).splitlines()[1:] == repr(whole).splitlines()[1:]


@pytest.mark.parametrize("keep", ["draws", "summary"])
def test_an_interrupted_call_gives_what_is_done_and_goes_on_from_its_file(
    keep, tmp_path, monkeypatch
):
    add, options = keeping.Keeper.add, {"keep": keep, "checkpoint": tmp_path / "batch.npz"}
    added = []

    def add_five(keeper, run):
        added.append(keeper.count)
        if len(added) == 6:
            raise KeyboardInterrupt
        add(keeper, run)

    monkeypatch.setattr(keeping.Keeper, "add", add_five)
    part, heard = many(**options)
    assert "first 5 of 7" in heard["interrupted"]
    assert len(part.summary()["x"].mean) == 5
    whole = many(**options)[0]
    assert added == [0, 1, 2, 3, 4, 5, 5, 6]
    assert_same(whole.summary()["x"], many()[0].summary()["x"])
    assert list(whole.untrusted()) == [0, 4]
    assert "moved" in many(2 * PULLS, **options)[1]["checkpoint"]


def test_axes_shared_data_and_starts_of_their_own():
    def density(x, data, squash, scale):
        return scale * squash(data["axis"] @ x) + data["tilt"] * x[0]

    axes = np.eye(3)[:, 1:]
    args = ({"axis": axes, "tilt": 0.0}, jnp.square, [50.0, 100.0])
    in_axes, starts = ({"axis": 1, "tilt": None}, None, 0), axes.T * [[1], [-1]]
    batch = gmc.sample_many(KEY, density, SPHERE, args, in_axes, initial_position=starts)
    np.testing.assert_allclose(batch.summary().center("x"), starts, atol=0.02)
    again = gmc.sample_many(KEY, density, SPHERE, args, in_axes, warm_start=batch)
    np.testing.assert_allclose(again.summary().center("x"), starts, atol=0.02)
    assert sum(row.transitions for row in again[1].warmup) == 35


@pytest.mark.slow
def test_the_traced_program_finds_each_ones_modes_and_its_failures_are_mended(monkeypatch):
    def density(p, log_odds, depth):
        """The data set with depth is a funnel, which no trace can cure."""
        v, sides = (
            p["v"],
            jnp.logaddexp(-50 * (p["side"] + 1) ** 2, log_odds - 50 * (p["side"] - 2) ** 2),
        )
        return sides - v**2 / 18 - p["x"] @ p["x"] * jnp.exp(-depth * v) / 2 - 4.5 * depth * v

    monkeypatch.setattr(runs, "FEW", 0)
    odds, depths = np.array([-40, 40, 0.5, 1, -1, 600, np.nan, -40]), np.eye(8)[5]
    given = (density, NEAL | {"side": gmc.Euclidean()})
    batch = listen(gmc.sample_many, KEY, *given, args=(odds, depths))[0]
    assert list(batch.untrusted()) == [6]
    sound = np.isfinite(odds)
    assert_each(batch.draws["side"][sound], 3 * jax.nn.sigmoid(odds[sound]) - 1)
    assert_each(batch.draws["v"][sound] ** 2, 9)
    assert [batch[k]._settings.recipe.traced for k in (3, 4, 5, 7)] == [True, True, False, True]
    assert batch[5].warmup.is_reparameterized


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
def test_in_lock_step_and_from_the_map_that_the_first_have_learned():
    def density(p, width):
        v = p["v"]
        return -((v / width) ** 2) / 2 - p["x"] @ p["x"] * jnp.exp(-v) / 2 - 4.5 * v

    widths = np.linspace(2.5, 3, 6)
    batch = gmc.sample_many(KEY, density, NEAL, args=(widths,), modes=False)
    assert_each(batch.draws["v"] ** 2, widths**2)
    assert batch[5]._settings.recipe.traced
    assert batch[5].warmup.is_reparameterized


@ignore_doubts
@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"args": (PULLS, np.ones(3))}, ValueError, "lengths are"),
        ({"args": (1.0,)}, ValueError, "give it None in in_axes"),
        ({"args": ()}, ValueError, "an entry for each data set"),
        ({"in_axes": (0, 0)}, ValueError, "one entry for each of the 1 args"),
        ({"keep": "all"}, ValueError, "Unknown keep"),
        ({"target_ess": 100}, ValueError, "cannot honour target_ess"),
        ({"num_draws": 100}, TypeError, "num_draws"),
        ({"args": (np.full(3, np.nan),)}, ValueError, "log density is nan"),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        gmc.sample_many(KEY, vmf, SPHERE, **{"args": (PULLS,)} | options)


ROWS = np.asarray(gmc.distributions.VonMisesFisher([0, 0, 1], 20).sample(KEY, 12))
READY = {
    "fisher": gmc.models.mean_direction,
    "kent": lambda rows, **mask: gmc.models.mean_direction(rows, "kent", **mask),
    "watson": gmc.models.axial_data,
    "bingham": lambda rows, **mask: gmc.models.axial_data(rows, "bingham", **mask),
    "pca": lambda rows, **mask: gmc.models.probabilistic_pca(rows, 1, **mask),
    "registration": lambda rows, **mask: gmc.models.rigid_registration(ROWS, rows, **mask),
}


@pytest.mark.parametrize("name", READY)
def test_a_ready_model_leaves_out_its_padding(name):
    def logdensity(position, rows, mask=None):
        model = READY[name](rows, mask=mask)
        position = model.initial_position if name == "kent" else position  # it picks a sign
        return model.logdensity_fn(position, *model.args) + (
            model.log_constant if name == "pca" else 0
        )

    position = gmc.Product(READY[name](ROWS).manifold).random_point(KEY)
    padded, mask = np.r_[np.full((1, 3), np.nan), ROWS, np.zeros((2, 3))], np.arange(15) % 13 > 0
    mask[-1] = False
    for function in (logdensity, jax.jit(logdensity)):
        np.testing.assert_allclose(
            function(position, padded, mask), logdensity(position, ROWS), 1e-4
        )
