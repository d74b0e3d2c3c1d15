"""The search that a trace makes. It is a pure function, so here it runs in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.random_targets.families import FAMILIES, member
from gmc_jax.common.trees import take
from gmc_jax.engine.clock import Clock
from gmc_jax.engine.runner import Runner
from gmc_jax.manifolds.layout import Layout
from gmc_jax.peaks.limits import FEW_SLOTS, POOL
from gmc_jax.peaks.slots.plan import make_plan
from gmc_jax.peaks.slots.rounds import search
from gmc_jax.peaks.slots.survey import Surveyor
from gmc_jax.recipe import BRIEF, Recipe
from gmc_jax.runtime.density import trace_density
from tests.flows.test_funnels import NEAL, neal
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("float32")


def plan_for(density, manifold, args=(), start=None):
    layout = Layout.of(manifold)
    recipe = Recipe(layout, "hmc", "auto", mode_starts=BRIEF, starts_choose=start is not None)
    runner = Runner(trace_density(density, layout, args), recipe, 4, None, Clock())
    dispersed, probe = runner.dispersed(KEY, POOL), runner.probe
    chains = probe(take(dispersed(0), slice(4)) if start is None else (np.tile(start, (4, 1)),))
    with np.errstate(all="ignore"):
        surveyor = Surveyor(recipe, probe, probe.positions)
        found = search(surveyor, dispersed, chains.coordinates, take(chains, 0), FEW_SLOTS)
        return make_plan(recipe, found, chains, np.arange(4))


def masses(plan):
    """Half of the weight of a mode's charts is an equal share."""
    modes = plan.modes
    return 2 * np.bincount(modes.labels, np.exp(modes.mixture.log_weights)) - 1 / modes.number


def warnings(plan):
    return [doubt.kind for doubt in plan.findings.doubts()]


def normals(x, centres, widths, weights):
    logs = -(((x - centres) / widths[:, None]) ** 2).sum(1) / 2 - len(x) * jnp.log(widths)
    return jnp.log(jnp.exp(logs - logs.max()) @ weights) + logs.max()


def plan_of_normals(centres, widths, weights, start=None):
    numbers = tuple(np.array(x, np.float32) for x in (centres, widths, weights))
    return plan_for(normals, gmc.Euclidean(numbers[0].shape[1]), numbers, start)


@pytest.mark.parametrize(
    ("centres", "widths", "weights"),
    [
        ([[2, 0], [-1, 2], [-1, -2]], [0.1, 0.2, 0.05], [0.6, 0.3, 0.1]),
        ([[0.5, 0], [2, 1]], [0.1, 0.1], [0.5, 0.5]),
        ([[1, 0, 0, 0]] * 2, [0.05, 1], [0.7, 0.3]),
    ],
    ids=["apart", "level", "on a pedestal"],
)
def test_each_mode_gets_its_mass(centres, widths, weights):
    plan = plan_of_normals(centres, widths, weights)
    np.testing.assert_allclose(masses(plan), weights, atol=0.02)
    assert plan.are_fit
    assert not warnings(plan)


def test_chains_begin_in_different_copies_and_do_not_jump():
    plan = plan_of_normals([[2, 1], [-2, -1]], [0.1, 0.1], [0.5, 0.5])
    assert plan.modes.number == 1
    assert set(np.sign(plan.starts.coordinates[0][:, 0])) == {-1, 1}


def test_a_start_chooses_its_mode_and_is_told_of_another():
    plan = plan_of_normals([[2, 0], [-1, 2]], [0.1, 0.1], [0.25, 0.75], np.array([1.8, 0]))
    assert (plan.starts.coordinates[0][:, 0] > 1).all()
    assert warnings(plan) == ["modes"]
    assert plan.findings.their_share == pytest.approx(0.75, abs=0.02)


def test_a_start_where_the_force_vanishes_leads_to_the_peak():
    plan = plan_for(lambda x: 200 * x[2], gmc.Sphere(3), start=np.array([0.0, 0, -1]))
    assert (plan.starts.coordinates[0][:, 2] > 0.9).all()
    assert not warnings(plan)


def test_more_modes_than_slots_is_a_warning():
    centres = np.c_[np.linspace(-2, 2.5, 11), np.zeros(11)]
    plan = plan_of_normals(centres, np.full(11, 0.03), np.linspace(1, 4, 11))
    assert "mode_search" in warnings(plan)


def test_no_chain_is_put_into_a_funnels_neck():
    family = FAMILIES["funnel"]
    plans = [
        plan_for(family.logdensity, family.manifold, (member("funnel", k).numbers,))
        for k in range(4)
    ]
    for plan in [*plans, plan_for(neal, NEAL)]:
        assert not (plan.are_fit or warnings(plan))


def test_a_density_that_is_nan_everywhere_changes_nothing():
    plan = plan_for(lambda x: jnp.nan * x[0], gmc.Sphere(3))
    assert not (plan.are_fit or plan.needs_start.any() or warnings(plan))
