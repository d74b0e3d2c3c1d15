import jax
import numpy as np
import pytest
from scipy import sparse

from gmc_jax.sparse.ordering import eliminate
from gmc_jax.sparse.pattern import find_pattern, flags, membership
from tests.support import run_once, sparse_root


def graph(first, second, count):
    links = flags(first, second, (count, count))
    return sparse.csr_array(links + links.T + sparse.eye_array(count, dtype=bool))


def path_with_loops(count, hubs=0):
    rng, nodes = np.random.default_rng(0), np.arange(count)
    pairs = [(nodes[:-1], nodes[1:]), rng.integers(count, size=(2, count // 20))]
    pairs += [(nodes, np.full(count, hub)) for hub in rng.integers(count, size=hubs)]
    return graph(*np.concatenate(pairs, axis=1), count)


def search(links, sizes):
    moves = []

    def respond(each):
        for move in each:
            moves.append(move)
            yield links @ move

    return find_pattern(respond, sizes), len(moves)


@pytest.mark.quick
@pytest.mark.usefixtures("either_device")
@pytest.mark.parametrize("hubs", [0, 3])
def test_few_moves_give_the_pattern_the_entries_and_a_root(hubs):
    rng, links = np.random.default_rng(1), path_with_loops(700, hubs)
    sizes = rng.choice([1, 2, 6], 700)
    pattern, moves = search(links, sizes)
    assert (pattern.links != links).nnz == 0
    assert pattern.is_hub.sum() == hubs
    assert moves < (400 if hubs else 150)
    entries = membership(np.repeat(np.arange(700), sizes))
    matrix = (entries @ links @ entries.T).astype(float)
    matrix.data = rng.normal(size=matrix.nnz)
    matrix = matrix + matrix.T + sparse.diags_array(abs(matrix + matrix.T).sum(1))
    found = pattern.matrix(lambda each: (matrix @ x for x in each), rng.random(sizes.sum()) + 1)
    assert abs(found - matrix).max() < 1e-12
    root, noise = sparse_root(matrix, links, sizes), rng.normal(size=(2, sizes.sum()))
    np.testing.assert_allclose(root.transpose(root.apply(noise) @ matrix), noise, atol=1e-12)
    compiled = run_once(lambda root, z: (root.apply(z), root.transpose(z)), root, noise)
    jax.tree.map(
        lambda x, y: np.testing.assert_allclose(x, y, atol=1e-12),
        compiled,
        (root.apply(noise), root.transpose(noise)),
    )


def test_a_dense_pattern_and_a_dense_factor_are_found_out_early():
    ones = np.ones(3000, int)
    pattern, moves = search(np.ones((3000, 3000), bool), ones)
    assert pattern is None
    assert moves < 300
    tangle = graph(*np.random.default_rng(0).integers(3000, size=(2, 15_000)), 3000)
    assert eliminate(tangle, ones, 500_000) is None


def test_a_path_is_eliminated_in_few_rounds():
    links = graph(np.arange(4095), np.arange(1, 4096), 4096)
    assert eliminate(links, np.ones(4096, int), 10**6).round.max() < 30


def test_the_limit_is_on_the_entries_of_one_triangle():
    clique, sizes = sparse.csr_array(np.ones((50, 50), bool)), np.full(50, 2)
    assert eliminate(clique, sizes, 5100) is not None
    assert eliminate(clique, sizes, 5000) is None
