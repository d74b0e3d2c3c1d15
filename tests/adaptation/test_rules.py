"""Each rule of the warm-up, on made-up numbers."""

import numpy as np
import pytest

import gmc_jax as gmc
from gmc_jax.adaptation import ladder, length, price, step_size
from gmc_jax.adaptation.timetable import REVIEW, SETTLE, SURVEY, Agenda, length_of, timetable
from gmc_jax.fit import root as root_fit
from gmc_jax.fit.draws import is_rising
from gmc_jax.fit.pooling import pool_columns, pool_scales
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.info import Info, Outcome
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.base import MAX_ANGLE
from gmc_jax.metrics.blocks.diagonal import DiagonalMetric
from gmc_jax.metrics.blocks.frame import FrameMetric
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.peaks import full_hessian, newton, rescue
from gmc_jax.recipe import Recipe
from tests.support import spd

pytestmark = pytest.mark.quick


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("count", [0, 1, 7, 30, 150, 1000, 50_001])
def test_a_timetable_has_the_length_that_was_asked_for(count):
    windows = timetable(count)
    assert length_of(windows) == count
    assert [w.start for w in windows[1:]] == [w.start + w.size for w in windows[:-1]]
    assert count < 150 or windows[-1].phase == SETTLE


def test_the_step_size_settles_at_its_acceptance_rate():
    step = step_size.start(np.array(-8.0))
    for _ in range(200):
        rate = np.exp(-np.exp(2 * step.log_size))
        step = step_size.update(
            step, Outcome(None, Info(rate, *[np.False_] * 4, 0, 0, 1, 0)), 0.8, False
        )
    assert rate == pytest.approx(0.8, abs=0.01)


def test_chains_share_a_step_size_or_a_scale_unless_they_really_differ():
    shared = step_size.consensus(np.array([-0.1, 0, 0.1, -9]), 100, False)
    assert step_size.consensus(np.array([-0.1, 0, 0.1]), 100, True)[0] == -0.1
    assert np.ptp(shared[:3]) < 0.05
    assert shared[3] < -8.9
    assert np.ptp(pool_scales(np.array([[0.95], [1.05]]), 100)) < 0.01
    assert np.ptp(pool_scales(np.array([[0.01], [100]]), 100)) > 90


def test_columns_pool_up_to_sign_and_not_across_modes():
    means = np.array([[[1.0, 0]], [[-1, 0]], [[0, 1]]])
    outer = np.array([1.0, 3, 8]).reshape(3, 1, 1, 1) * np.eye(2)
    pooled, _ = pool_columns(means, np.full_like(means, 1e-3), outer)
    np.testing.assert_allclose(pooled[:, 0, 0, 0], [2, 2, 8])


def test_divergences_lower_the_ceiling_and_it_stays_down():
    step = step_size.start(np.zeros(2))._replace(divergences=np.array([3.0, 0]))
    assert step_size.diverges(step, 50)
    lowered = step_size.cautious_ceiling(step, step.log_size, np.True_)
    assert (lowered < 0).all()
    held = step_size.start(step.log_size, lowered, held=1.0)
    np.testing.assert_array_equal(
        step_size.cautious_ceiling(held, step.log_size, np.False_), lowered
    )


@pytest.mark.parametrize(
    ("error", "is_outside", "is_cliff"),
    [(30.0, False, True), (3.0, False, False), (1e9, True, False)],
)
def test_large_energy_errors_warn_of_a_cliff_before_any_divergence(error, is_outside, is_cliff):
    info = Info(0.0, *[np.False_] * 3, np.bool_(is_outside), 0, error, 1, 0)
    step = step_size.update(step_size.start(np.array(0.0)), Outcome(None, info), 0.8, False)
    assert step_size.diverges(step, 50) == is_cliff
    assert not step_size.diverges(step, 1000)


def test_the_slowest_direction_is_found_off_the_axes():
    draws, direction = normal(400, 4, 20), np.ones(20) / np.sqrt(20)
    assert length.typical_sigma(draws, 400) == pytest.approx(1, abs=0.1)
    stretched = draws + 4 * (draws @ direction)[..., None] * direction
    assert length.typical_sigma(stretched, 400) == pytest.approx(5, rel=0.1)


def test_the_length_grows_in_stages_and_retreats_from_walls():
    assert length.next_length(1, 0.1, 10, 0) == pytest.approx(10 * length.LONGEST)
    assert length.next_length(100, 0.1, 10, 0) == 40
    assert length.next_length(100, 0.1, 10, 0.9) < 10


def test_a_rising_log_density_is_told_from_noise():
    assert not is_rising(normal(50, 4), 2)
    assert is_rising(normal(50, 4) + np.arange(50)[:, None] * [0, 0, 0, 1], 2)


def test_an_entry_whose_steps_round_to_nothing_gets_larger_ones():
    points = np.stack([np.full(10, 65.0), normal(10)], 1).astype(np.float32)
    old = DiagonalMetric(gmc.Euclidean(2), np.float32([1e-9, 1]))
    with np.errstate(all="ignore"):
        assert 65 + np.float32(0.1) * old.refit(points, -points).scale[0] > 65


def test_a_root_is_refitted_to_the_covariance_from_draws_in_the_wrong_place():
    covariance, offsets = spd(5), normal(4000, 5) * [1, 2, 1, 0.5, 1]
    forces = -np.linalg.solve(covariance, offsets.T).T
    root = root_fit.refit_root(PlainRoot(np.eye(5)), offsets, forces, np.ones(4000), np.zeros(5))
    np.testing.assert_allclose(root.factor @ root.factor.T, covariance, atol=0.01)


def test_a_climb_finds_the_peak_and_its_covariance_from_far_away():
    scales = np.array([1e-3, 1, 1, 1e2])
    covariance = spd(4) * np.outer(scales, scales)

    def probe(coordinates):
        slopes = -np.linalg.solve(covariance, (coordinates[0] - 5).T).T
        values = (slopes * (coordinates[0] - 5)).sum(1) / 2
        return Point(coordinates, values, values, (slopes,))

    start = probe((np.zeros((1, 4)),))
    start = Point(
        (start.coordinates[0][0],), start.value[0], start.value[0], (start.gradient[0][0],)
    )
    peak = full_hessian.climb(Generators((gmc.Euclidean(4),)), probe, start, np.ones(4), 50)
    assert peak.point.value > -newton.SMALL_GAIN
    np.testing.assert_allclose(peak.root.factor @ peak.root.factor.T, covariance, rtol=0.01)


def test_a_chain_is_near_a_peak_only_within_its_bulk():
    assert rescue.is_near((normal(1000, 10) ** 2).sum(1), 10).all()
    assert not rescue.is_near(((normal(1000, 10) + 10) ** 2).sum(1), 10).any()


def test_the_joint_metric_is_tried_where_it_may_pay():
    recipe = Recipe(Layout.of((gmc.Sphere(5), gmc.Euclidean(3))), "hmc", "auto")
    assert not price.joint_pays(recipe, 3, 1)
    assert price.joint_pays(recipe, 50, 1)
    assert price.joint_pays(recipe, 3, 9)
    spreads = np.array([0.5, 0])
    assert price.is_concentrated(recipe, spreads, np.array([0, 0])).tolist() == [False, True]
    assert price.is_concentrated(recipe, spreads, np.array([2, 2])).all()


def test_a_new_metric_gets_only_the_learning_that_is_left():
    agenda = Agenda.of(400)
    for done, window in enumerate(agenda.windows[:-1], 1):
        rest = agenda.learning_anew(window).windows
        if window.phase >= SURVEY:
            assert length_of(rest) == length_of(agenda.windows[done:])
    assert agenda.learning_anew(agenda.windows[5]).start_of(REVIEW) == 200


def test_a_step_limit_survives_scales_far_below_those_of_the_diagonal():
    scales = np.float32(np.where(np.eye(3), 0.7, 1e-5))
    limit = FrameMetric(gmc.SpecialOrthogonal(3), None, scales).max_step_size()
    assert limit == pytest.approx(MAX_ANGLE / (2**0.5 * 1e-5), rel=1e-4)


def test_rungs_move_towards_the_pair_that_rejects():
    betas = np.array([1, 0.1, 0.01, 0])
    moved = ladder.equalise(betas, np.array([0.9, 0.1, 0.1]))
    assert moved[[0, -1]].tolist() == [1, 0]
    assert (moved[1:3] > betas[1:3]).all()
