"""What shortens a first call changes no answer and no setting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from gmc_jax.common import xla
from gmc_jax.manifolds.layout import Layout
from gmc_jax.runtime import effort
from gmc_jax.runtime.density import trace_density
from tests.support import KEY, ignore_doubts


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_computing_once_keeps_every_bit(dtype):
    values = np.append(np.random.default_rng(0).normal(size=99), [0, np.inf, -np.inf, np.nan])
    values = values.astype(dtype)
    np.testing.assert_array_equal(jax.jit(jax.vmap(xla.computed_once))(values), values)


@pytest.mark.parametrize(("rows", "is_plain"), [(100, True), (5000, False)])
def test_a_long_float32_sum_keeps_its_tree_even_if_it_is_of_data_alone(rows, is_plain, float32):
    layout = Layout.of(gmc.Sphere(3))
    code = trace_density(lambda x, y: x[0] * jnp.sum(y), layout, (np.ones(rows),)).code
    assert effort.for_sampling(code, 3, 4).plain_sums == is_plain
    assert effort.for_probing(code, 3).plain_sums == is_plain


def test_an_unknown_option_is_left_out_and_the_others_kept():
    level = {"xla_backend_optimization_level": 1}
    assert xla.known(level | {"xla_no_such_option": True}) == level


@ignore_doubts
def test_no_two_transitions_of_any_chains_share_their_noise():
    # On a flat circle the energy is that of the fresh momentum.
    options = {"num_chains": 64, "num_warmup": 0, "num_samples": 500}
    energy = np.asarray(gmc.sample(KEY, lambda x: 0 * x, gmc.Circle(), **options).stats["energy"])
    assert len(np.unique(energy)) == energy.size
    for lag in (1, 2, 4, 256):
        correlation = np.corrcoef(energy[:, lag:].ravel(), energy[:, :-lag].ravel())[0, 1]
        assert abs(correlation) < 4.5 / np.sqrt(energy[:, lag:].size)
