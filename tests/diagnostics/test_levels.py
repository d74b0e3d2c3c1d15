"""The log density tells modes from copies, and every reader of a run gets the same ESS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import gmc_jax as gmc
from gmc_jax.diagnostics.levels import level_gap
from gmc_jax.diagnostics.mixing import mixing_of
from gmc_jax.diagnostics.quantities import quantities
from tests.support import KEY, ignore_doubts, listen, vmf

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (64, 200)])
@pytest.mark.parametrize("likeness", [0, 0.8])
def test_levels_differ_only_by_many_errors(chains, draws, likeness):
    noise = np.random.default_rng(0).normal(size=(100, chains, draws + 50))
    runs = -(signal.lfilter([np.sqrt(1 - likeness**2)], [1, -likeness], noise)[..., 50:] ** 2) / 2
    assert not any(map(level_gap, runs))
    runs[:, 1] -= 16 * runs.mean(2).std()
    assert np.mean([level_gap(lp) > 0 for lp in runs]) > 0.9


def two_modes(x):
    return jnp.logaddexp(200 * x[0] + np.log(0.2), 200 * x[1] + np.log(0.8))


def test_modes_of_unequal_weight_are_no_symmetry():
    starts = np.eye(7)[[0, 0, 1, 1]]
    heard = listen(gmc.sample, KEY, two_modes, gmc.Sphere(7), initial_position=starts, modes=False)[
        1
    ]
    assert list(heard) == ["modes"]


def plaquettes(links):
    return links[0] + jnp.roll(links[1], -1, 0) - jnp.roll(links[0], -1, 1) - links[1]


def charge(links):
    return jnp.round(jnp.angle(jnp.exp(1j * plaquettes(links))).sum() / (2 * np.pi))


@pytest.mark.slow
@pytest.mark.parametrize(
    "record",
    [None, lambda x: (charge(x) == 0, charge(x).astype(int))],
    ids=["links", "a flag and a count"],
)
def test_chains_frozen_in_sectors_are_in_modes(record):
    starts, angle = np.zeros((4, 2, 8, 8)), 2 * np.pi / 64
    starts[2:, 1] = angle * np.arange(8)[:, None]
    starts[2:, 0, -1] = -8 * angle * np.arange(8)
    assert [charge(x) for x in starts] == [0, 0, 1, 1]

    def action(links):
        return 12 * jnp.cos(plaquettes(links)).sum()

    options = {"initial_position": starts, "record": record}
    heard = listen(gmc.sample, KEY, action, gmc.Circle(2, 8, 8), **options)[1]
    assert list(heard) == ["modes"]
    assert "tempering" in heard["modes"]


@pytest.mark.slow
@ignore_doubts
@pytest.mark.parametrize(
    ("density", "options"),
    [
        (two_modes, {"tempering": True}),
        (lambda x: 30 * x[0] ** 2, {"sign_flips": True}),
        (vmf, {"num_chains": 70, "num_samples": 40, "record": lambda x: (x, x[0] > 0)}),
    ],
    ids=["tempering", "flips", "many chains"],
)
def test_diagnostics_agree_with_the_summary_and_the_checks(density, options):
    result = gmc.sample(KEY, density, gmc.Sphere(3), metric="frame", **options)
    found, summary = result.diagnostics(), result.summary()
    each = zip(result._parameters().values(), *map(jax.tree.leaves, found[:2]), strict=True)
    for parameter, r_hat, ess in each:
        table = quantities(parameter)
        checked = mixing_of(table, table.judged)
        assert ess == pytest.approx(np.min(checked[1:]), rel=0.02)
        assert ess < 1.02 * summary[parameter.name].ess.min()
        assert r_hat == pytest.approx(summary[parameter.name].r_hat.max(), abs=1e-3)
