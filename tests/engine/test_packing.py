"""Packing changes no value and no dtype."""

import chex
import jax
import numpy as np
import pytest

from gmc_jax.engine.packing import pack


def mixed_tree():
    rng = np.random.default_rng(0)
    return {
        "reals": [rng.normal(size=3).astype(np.float32) for _ in range(11)],
        "odd": np.array([np.nan, -np.inf, 0], np.float32),
        "count": np.array([2**31 - 1, -5, 2**24 + 1], np.int32),
        "flag": np.array([True, False, True]),
        "small": np.array([1, 2, 255], np.uint8),
        "frame": rng.normal(size=(3, 4, 2)).astype(np.float32),
    }


@pytest.mark.parametrize("packer", [pack, jax.jit(pack)], ids=["host", "jit"])
def test_a_tree_comes_back_from_fewer_arrays(packer):
    packed = packer(mixed_tree())
    assert len(jax.tree.leaves(packed)) == 5
    chex.assert_trees_all_equal(
        jax.tree.map(np.asarray, packed).unpack(), mixed_tree(), strict=True
    )


def test_a_draw_axis_may_be_added():
    def with_draws(tree):
        return jax.tree.map(lambda x: np.stack([x, x[::-1]], 1), tree)

    chex.assert_trees_all_equal(with_draws(pack(mixed_tree())).unpack(), with_draws(mixed_tree()))
