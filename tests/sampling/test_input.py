"""Ordinary input gives the same result however it is spelled; wrong input names its cause."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmc_jax as gmc
from gmc_jax.engine import runner
from tests.support import KEY, assert_same, ignore_doubts, vmf

pytestmark = ignore_doubts
SPHERE, FRAME = gmc.Sphere(3), gmc.Stiefel(3, 2)
short = functools.partial(gmc.sample, num_warmup=20, num_samples=10)


def total(position):
    return sum(leaf.sum() for leaf in jax.tree.leaves(position))


@pytest.mark.quick
def test_spellings_of_a_start():
    clean = short(KEY, total, FRAME, initial_position=jnp.eye(3, 2)).draws
    for start in (
        [[1, 0], [0, 1], [0, 0]],
        np.eye(3, 2, dtype=np.float32),
        np.eye(3, 2, dtype=int, order="F"),
        np.eye(3, 2) * 1.0001,
        np.tile(np.eye(3, 2), (4, 1, 1)),
    ):
        assert_same(short(KEY, total, FRAME, initial_position=start).draws, clean)


@pytest.mark.parametrize("num_chains", [1, 2, 3])
def test_both_kinds_of_key(num_chains):
    options = {"num_chains": num_chains, "initial_position": [0, 0, 1]}
    new, old = (
        short(key(0), vmf, SPHERE, **options) for key in (jax.random.key, jax.random.PRNGKey)
    )
    assert new.draws.shape == (num_chains, 10, 3)
    assert len(np.unique(new.draws[:, -1, 0])) == num_chains
    assert_same(new.draws, old.draws)


class Pair(NamedTuple):
    a: Any
    b: Any


@pytest.mark.slow
def test_spellings_of_a_product():
    def density(position):
        x, y = jax.tree.leaves(position)
        return x[0] - y**2

    line = gmc.Euclidean()
    clean = short(KEY, density, (SPHERE, line), initial_position=[[0, 0, 1], 0]).draws
    for manifold, start in (
        (Pair(SPHERE, line), {"b": 0, "a": (0, 0, 1)}),
        ({"p": [SPHERE], "q": {"r": line}}, {"q": {"r": 0}, "p": ([0, 0, 1],)}),
    ):
        draws = short(KEY, density, manifold, initial_position=start).draws
        assert jax.tree.structure(draws) == jax.tree.structure(manifold)
        assert_same(tuple(jax.tree.leaves(draws)), clean)


@pytest.mark.slow
def test_spellings_of_a_density_and_its_data():
    class Density:
        __hash__ = None

        def __call__(self, x, data):
            return data["pull"] * x[-1]

    clean = short(KEY, vmf, SPHERE, args=(np.float64(4),)).draws
    for density, args in (
        (functools.partial(vmf, pull=4.0), ()),
        (Density(), [{"pull": 4}]),
    ):
        np.testing.assert_allclose(short(KEY, density, SPHERE, args=args).draws, clean, atol=1e-8)


@pytest.mark.slow
def test_data_as_people_hold_it():
    def project(x, rows):
        return (rows @ x).sum()

    def by_name(x, table):
        return jnp.sum(table["x"] * x[0] + table.y * x[1] + table["z"] * x[2])

    rows = np.array([[2.0, 0, 1], [0, 3, 1]])
    frame, clean = (
        pd.DataFrame(rows, columns=list("xyz")),
        short(KEY, project, SPHERE, args=(rows,)),
    )
    for density, data in (
        (project, frame),
        (project, frame.convert_dtypes()),
        (project, frame.assign(z=True)),
        (project, rows.tolist()),
        (project, rows.astype(">f8")),
        (by_name, frame.assign(site=["a", "b"], unused=[1, None]).convert_dtypes()),
    ):
        draws = short(KEY, density, SPHERE, args=(data,)).draws
        np.testing.assert_allclose(draws, clean.draws, atol=1e-6)


def test_a_key_in_args_and_an_argument_that_is_never_read():
    def density(x, key, unread):
        return jax.random.normal(key, (3,)) @ x

    result = short(KEY, density, SPHERE, args=(KEY, np.ones(3)))
    np.testing.assert_allclose(result.stats["lp"], result.draws @ jax.random.normal(KEY, (3,)))


def test_a_start_for_each_chain_or_for_some_parameters():
    def first(start):
        options = {"initial_position": start, "num_warmup": 0, "num_samples": 1}
        return gmc.sample(KEY, lambda p: -1e12 * (p["y"] - 2) ** 2, PAIR, **options).draws

    corners = [[0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 0, -1]]
    np.testing.assert_allclose(first([{"x": x, "y": 2} for x in corners])["x"][:, 0], corners)
    partial = first({"y": 2})
    np.testing.assert_allclose(partial["y"], 2)
    assert len(np.unique(partial["x"][..., 0])) == 4


PAIR = {"x": SPHERE, "y": gmc.Positive()}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rng_key": 0}, "rng_key must be one key"),
        ({"manifold": gmc.Sphere}, "instance"),
        ({"logdensity_fn": lambda x: x}, r"scalar, but it returned shape \(3,\)"),
        ({"logdensity_fn": lambda x: None}, "returned None"),
        ({"logdensity_fn": lambda x: 1j * x[0]}, "complex"),
        ({"initial_position": [0, 1]}, r"shape \(2,\)"),
        ({"initial_position": [0, 0, 0]}, "is zero"),
        ({"initial_position": [0, 0, 2]}, "far from the manifold"),
        ({"initial_position": [0, 0, 1j]}, "complex"),
        ({"initial_position": [0, np.nan, 1]}, "finite"),
        ({"manifold": FRAME, "initial_position": np.eye(2, 3)}, "transposed"),
        ({"manifold": gmc.SpecialOrthogonal(3), "initial_position": -np.eye(3)}, "determinant -1"),
        ({"manifold": PAIR, "initial_position": [{"y": 1}] * 3}, "3 starts, but there are 4"),
        ({"target_ess": -5}, "target_ess must be finite and positive"),
        ({"max_seconds": "long"}, "max_seconds must be one real number"),
        (
            {"manifold": PAIR, "initial_position": {"x": [0, 0, 1], "y": 1, "z": 2}},
            r"extra \['z'\]",
        ),
        ({"manifold": PAIR, "initial_position": {"x": [0, 0, 1], "y": 0}}, "'y' is on or outside"),
        ({"num_chains": 0}, "num_chains must be at least 1"),
        ({"num_samples": 2.5}, "num_samples must be a whole number"),
        ({"num_warmup": -1}, "num_warmup"),
        ({"thin": 0}, "thin"),
        ({"kernel": "gibbs"}, "'hmc', 'nuts', 'langevin'"),
        ({"metric": "diagonal"}, "'unit', 'frame', 'dense'"),
        ({"target_acceptance_rate": 80}, "between 0 and 1"),
        ({"tempering": 1}, "at least 2"),
        ({"args": np.ones(3)}, r"args=\(data,\)"),
        ({"devices": 99}, "JAX sees"),
        ({"num_samples": 10**12}, "GB.*thin.*record"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_input_is_refused_before_the_sampler_compiles(options, message, monkeypatch):
    monkeypatch.delattr(runner.Runner, "prepare")
    with pytest.raises((TypeError, ValueError), match=message):
        gmc.sample(**{"rng_key": KEY, "logdensity_fn": total, "manifold": SPHERE} | options)


@pytest.mark.parametrize(
    ("density", "start", "message"),
    [
        (lambda p: jnp.log(p["x"][0]), {"x": [0, 0, 1], "y": 1}, "-inf at the start"),
        (lambda p: jnp.sqrt(p["x"][0]) - p["y"], {"x": [0, 0, 1], "y": 1}, r"gradient.*\['x'\]"),
        (lambda p: jnp.nan * p["y"], None, "nan at all the random starts"),
    ],
)
def test_a_density_that_is_not_finite_at_the_start(density, start, message):
    with pytest.raises(ValueError, match=message):
        gmc.sample(KEY, density, PAIR, initial_position=start)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gmc.hmc(vmf, SPHERE, 0, 3), "step_size must be finite and positive"),
        (lambda: gmc.hmc(vmf, SPHERE, 0.1, 0), "num_integration_steps"),
        (lambda: gmc.nuts(vmf, SPHERE, -1.0), "step_size"),
        (lambda: gmc.nuts(vmf, SPHERE, 0.1, metric="frame"), "warmup"),
        (lambda: gmc.langevin(vmf, SPHERE, 0.1, -1), "friction"),
        (lambda: gmc.holbrook(vmf, SPHERE, 0.1, 3, [1, 1, 1], algorithm=3), "Unknown algorithm"),
        (lambda: gmc.hmc(vmf, SPHERE, 0.1, 3).init([0, 2, 0]), "far from"),
    ],
)
def test_wrong_kernel_parameters(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
