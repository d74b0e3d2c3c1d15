"""The search that begins every plain run: what it finds, and what a start means to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import gmc_jax as gmc
from gmc_jax.diagnostics.weights import mode_doubts
from tests.adaptation.test_lost_chains import two_modes
from tests.flows.test_funnels import NEAL, assert_is_neal, neal
from tests.support import ERRORS, KEY, assert_mean, listen, vmf

pytestmark = pytest.mark.usefixtures("float32")
SPHERE, KEYS = gmc.Sphere(3), jax.random.split(KEY, 8)


def sharp_and_wide(x, share=0.7):
    """Most dispersed starts climb to the wide one."""
    sharp = jnp.log(share * 2000) + 2000 * (x[2] - 1)
    return jnp.logaddexp(sharp, jnp.log((1 - share) * 50) + 50 * (x[0] - 1))


def is_sharp(result):
    return result.draws[..., 2] > 0.8


def line_of(result):
    return str(result.summary()).splitlines()[1]


def test_every_key_finds_and_weighs_both_modes():
    for key in KEYS:
        result = gmc.sample(key, sharp_and_wide, SPHERE, args=(0.7,))
        assert_mean(is_sharp(result), 0.7)
    weight, error, position = result.modes[0]
    assert abs(weight - 0.7) < ERRORS * error
    assert position[2] > 0.999
    assert " climbs found 2 modes; weights 0." in line_of(result)


def test_one_mode_is_said_and_needs_no_jumps():
    result = gmc.sample(KEY, vmf, SPHERE, args=(100.0,))
    assert line_of(result).endswith(" climbs found 1 mode")
    assert result.modes is None
    assert (result.stats["n_steps"] == 1).all()


def test_a_given_start_chooses_its_mode_and_is_told_of_another():
    def run(share, **options):
        given = {"args": (share,), "initial_position": [1.0, 0, 0]}
        return listen(gmc.sample, KEY, sharp_and_wide, SPHERE, **given, **options)

    result, heard = run(0.7)
    assert not is_sharp(result).any()
    assert "about 70% of the mass" in heard["modes"]
    assert not run(0.005)[1]
    result, heard = run(0.7, modes=False)
    assert not (is_sharp(result).any() or heard)
    assert line_of(result) == "No search for modes was made"
    assert_mean(is_sharp(run(0.7, modes=True)[0]), 0.7)


def test_only_modes_false_leaves_a_chain_in_a_negligible_mode():
    def run(modes):
        options = {"args": (-40.0, 1.0), "initial_position": np.outer([0, 0, 30, 0], [1, 1])}
        result, heard = listen(gmc.sample, KEY, two_modes, gmc.Euclidean(2), modes=modes, **options)
        return (result.draws[..., 0] > 15).mean(1).tolist(), list(heard)

    assert run(False) == ([0, 0, 1, 0], ["modes"])
    assert run(None) == ([0, 0, 0, 0], [])


def test_starts_in_two_near_modes_of_many_dimensions_get_their_weights():
    def density(x):
        both = jnp.log(jnp.array([0.4, 0.6])) + norm.logpdf(x[0], jnp.array([6, -6]))
        return jax.nn.logsumexp(both) - x[1:] @ x[1:] / 2

    starts = np.outer([6, -6, 6, -6], np.eye(50)[0])
    result = gmc.sample(KEY, density, gmc.Euclidean(50), initial_position=starts)
    assert_mean(result.draws[..., 0] > 0, 0.4)


@pytest.mark.parametrize(
    ("size", "width", "share"), [(10, 0.05, 0.01), (3, 30.0, 0.5)], ids=["spike", "pedestal"]
)
def test_a_peak_within_another_gets_its_weight(size, width, share):
    def density(x):
        other = np.log(share) + norm.logpdf(x, 0, width).sum()
        return jnp.logaddexp(np.log1p(-share) + norm.logpdf(x).sum(), other)

    result = gmc.sample(KEY, density, gmc.Euclidean(size))
    assert_mean(result.draws**2, 1 - share + share * width**2)
    assert len(result.modes) == 2


def gapped(x, middle, low, high):
    return jnp.where(
        (x[0] < low) | (x[0] > high), -((x[0] - middle) ** 2 + x[1:] @ x[1:]) / 2, -jnp.inf
    )


@pytest.mark.parametrize(
    ("size", "middle", "low", "high"),
    [(2, 0.3, -1.0, 1.0), (1, 0.0, -1.51, 1.53)],
    ids=["unequal", "nearly mirrored"],
)
def test_both_pieces_of_a_support_get_their_weights(size, middle, low, high):
    # No climb converges against a wall.
    below, above = special.ndtr([low - middle, middle - high])
    for key in KEYS:
        result = gmc.sample(key, gapped, gmc.Euclidean(size), args=(middle, low, high))
        assert_mean(result.draws[..., 0] > 0, above / (below + above))


def test_a_mode_of_weight_that_no_draw_is_in_is_warned_of():
    result = gmc.sample(KEY, sharp_and_wide, SPHERE, args=(0.9,))
    labels, modes = np.asarray(result.stats["mode"]), result._checkpoint.modes
    assert not list(mode_doubts(labels, modes))
    assert [x.kind for x in mode_doubts(0 * labels, modes)] == ["rare_jumps"]


def test_a_frequency_and_its_alias_are_found_among_many_lobes():
    rng = np.random.default_rng(0)
    days = np.sort(rng.choice(60, 30, replace=False) + rng.normal(0, 0.01, 30))
    seen = np.sin(2 * np.pi * 0.37 * days + 1) + 0.5 * rng.normal(size=30)

    def density(p):
        return -2 * jnp.sum((seen - jnp.sin(2 * np.pi * p["f"] * days + p["phase"])) ** 2)

    grid = np.meshgrid(np.linspace(0.05, 1, 4000), np.linspace(-np.pi, np.pi, 100, endpoint=False))
    masses = special.softmax(jax.vmap(jax.vmap(density))({"f": grid[0], "phase": grid[1]}))
    for key in KEYS[:4]:
        result = gmc.sample(key, density, {"f": gmc.Interval(0.05, 1.0), "phase": gmc.Circle()})
        assert_mean(result.draws["f"] < 0.5, masses[grid[0] < 0.5].sum())


def test_another_number_of_modes_compiles_nothing(compilations):
    centres = np.r_[np.eye(3), -np.eye(3)[:2]]

    def density(x, log_weights):
        return jax.nn.logsumexp(300 * centres @ x + log_weights)

    for number in (5, 4, 2):
        compilations.clear()
        log_weights = np.where(np.arange(5) < number, 0.1 * np.arange(5), -1000.0)
        assert len(gmc.sample(KEY, density, SPHERE, args=(log_weights,)).modes) == number
        assert number == 5 or not compilations


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [gmc.Stiefel(4, 2), gmc.Grassmann(4, 2), gmc.SpecialOrthogonal(3), gmc.ComplexStiefel(3, 2)],
    ids=repr,
)
def test_a_fixed_metric_gets_the_search_too(space):
    def density(p):
        return jnp.logaddexp(60 * p[0][0], 60 * p[0][1] + 1) + 3 * jnp.sum(abs(p[1][0]) ** 2)

    result = gmc.sample(KEY, density, (SPHERE, space), metric="unit")
    assert_mean(result.draws[0][..., 1] > 0.7, special.expit(1))


def band(x, middle, share):
    return np.log(share) + norm.logpdf(x, middle, 0.07)


def unequal(x):
    return jnp.logaddexp(60 * x[0] + np.log(0.3), 60 * x[1] + np.log(0.7))


# Each has a space, a density, and what marks the mode that has 0.3 of the mass.
RIDGES = {
    "a free rotation": (
        (SPHERE, gmc.SpecialOrthogonal(3)),
        lambda p: unequal(p[0]),
        lambda p: p[0][..., 0] > 0.7,
    ),
    "a girdle and a pole": (
        SPHERE,
        lambda x: jnp.logaddexp(band(x[2], 0, 0.7), 100 * (x[2] - 1) + np.log(30)),
        lambda x: x[..., 2] > 0.5,
    ),
    "two rings": (
        gmc.Euclidean(2),
        lambda x: jnp.logaddexp(*(band(jnp.hypot(*x), r, w / r) for r, w in ((1, 0.3), (3, 0.7)))),
        lambda x: np.linalg.norm(x, axis=-1) < 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RIDGES)
def test_modes_that_are_ridges_get_their_weights(name):
    space, density, is_lesser = RIDGES[name]
    for key in KEYS[:4]:
        result = gmc.sample(key, density, space)
        assert_mean(is_lesser(result.draws), 0.3)
        assert len(result.modes) == 2
        assert abs(result.modes[1].weight - 0.3) < ERRORS * result.modes[1].error


def test_a_given_start_is_told_of_another_ridge():
    space, density, is_lesser = RIDGES["a free rotation"]
    start = (np.eye(3)[0], np.eye(3))
    result, heard = listen(gmc.sample, KEY, density, space, initial_position=start)
    assert is_lesser(result.draws).mean() > 0.99
    assert list(heard) == ["modes"]


def test_a_ridge_that_winds_is_one_mode():
    for key in KEYS[:4]:
        result = gmc.sample(key, lambda a: 100 * jnp.cos(a[0] - 2 * a[1]), gmc.Circle(2))
        assert result.modes is None
        assert_mean(jnp.cos(result.draws), 0)


def test_a_warm_start_searches_again():
    before = gmc.sample(KEY, sharp_and_wide, SPHERE, args=(1e-20,))
    assert before.modes is None
    result = gmc.sample(KEY, sharp_and_wide, SPHERE, args=(0.7,), warm_start=before)
    assert_mean(is_sharp(result), 0.7)


def test_copies_are_counted_and_chains_begin_in_each():
    def density(x):
        return norm.logpdf(jnp.abs(x[0]), 8) + norm.logpdf(x[1], 1)

    for key in KEYS:
        result, heard = listen(gmc.sample, key, density, gmc.Euclidean(2))
        assert "1 mode, with 2 copies" in line_of(result)
        assert set(np.sign(result.draws[:, 0, 0]).tolist()) == {-1, 1}
        assert list(heard) == ["possible_symmetry"]
    draws = gmc.sample(KEY, density, gmc.Euclidean(2), modes=True).draws
    assert np.ptp(np.sign(draws[..., 0])) == 0


def test_the_other_end_of_an_axis_is_no_pedestal():
    for concentration in (5.0, 20.0, 50.0):
        result = listen(gmc.sample, KEY, lambda x, c: c * x[2] ** 2, SPHERE, args=(concentration,))[
            0
        ]
        assert "1 mode, with 2 copies" in line_of(result)


def test_the_far_side_of_a_circle_is_no_pedestal():
    for concentration in (1.0, 4.0):
        result = gmc.sample(
            KEY, lambda a, c: c * jnp.cos(a - 1), gmc.Circle(), args=(concentration,)
        )
        assert result.modes is None


def test_a_mode_that_lacks_the_symmetry_of_the_others_has_no_copy():
    def density(x):
        return jax.nn.logsumexp(jnp.array([80 * x[0], -80 * x[0], 80 * x[1] - 0.5]))

    for key in KEYS:
        draws = gmc.sample(key, density, SPHERE).draws
        assert_mean(draws[..., :2] > 0.7, special.softmax([0, 0, -0.5])[1:])


def test_more_modes_than_slots_are_warned_of():
    def density(angle):
        return 40 * jnp.cos(40 * angle) + 0.1 * jnp.cos(angle - 1)

    assert "more modes" in listen(gmc.sample, KEY, density, gmc.Circle())[1]["mode_search"]


@pytest.mark.parametrize("modes", [None, True])
def test_a_funnel_has_no_rival(modes):
    result = gmc.sample(KEY, neal, NEAL, modes=modes)
    assert_is_neal(result.draws["v"])
    assert len(result.modes or ()) <= 1


NO_PEAK = {
    "ring": (lambda x: norm.logpdf(jnp.linalg.norm(x), 3, 0.3), (9 + 3 * 0.3**2) / 2),
    "plateau": (lambda x: -jnp.sum(x**10), special.gamma(0.3) / special.gamma(0.1)),
    "kinks": (lambda x: -jnp.abs(x).sum(), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("modes", [None, True])
@pytest.mark.parametrize("name", NO_PEAK)
def test_what_has_no_normal_peak_has_no_rival(name, modes):
    density, square = NO_PEAK[name]
    for key in KEYS[:4]:
        result = gmc.sample(key, density, gmc.Euclidean(2), modes=modes)
        assert_mean(result.draws**2, square)
        assert len(result.modes or ()) <= 1
