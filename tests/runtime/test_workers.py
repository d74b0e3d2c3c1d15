"""The threads that run groups of chains."""

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from gmc_jax.common import xla
from gmc_jax.runtime import workers
from tests.support import run_python

pytestmark = pytest.mark.quick


def blas_threads(_=None):
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    if not blas_threads():
        pytest.skip("this BLAS does not let its threads be set")
    workers._blas.cache_clear()
    with threadpool_limits(2, "blas"):
        yield


def test_groups_run_with_one_blas_thread_and_the_setting_comes_back(two_blas_threads):
    with workers.one_blas_thread():
        assert workers.start_each(blas_threads, "ab")() == [{1}, {1}]
    assert blas_threads() == {2}
    with pytest.raises(ZeroDivisionError), workers.one_blas_thread():
        workers.start_each(lambda x: 1 / x, [1, 0])()
    assert blas_threads() == {2}


def test_runs_that_overlap_put_the_setting_back(two_blas_threads):
    first, second = workers.one_blas_thread(), workers.one_blas_thread()
    first.__enter__()
    second.__enter__()
    assert blas_threads() == {1}
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert blas_threads() == {2}


def test_stacks_of_factorisations_in_several_groups_do_not_deadlock():
    code = """
import faulthandler, warnings, jax, jax.numpy as jnp, gmc_jax as gmc
faulthandler.dump_traceback_later(240, exit=True)
warnings.simplefilter("ignore")
def density(x):
    matrices = jnp.eye(80) * jnp.exp(x[:2, None, None]) + 1
    return -jnp.linalg.cholesky(matrices).sum() / 80 - x @ x
result = gmc.sample(jax.random.key(0), density, gmc.Euclidean(2), num_warmup=10, num_samples=10)
print(result.draws.shape)
"""
    assert run_python(code).strip() == "(4, 10, 2)"


def test_the_compiler_knows_the_option_that_keeps_sums_right_and_unknown_ones_are_dropped():
    assert xla.known(xla.SAFE | {"xla_no_such_option": True}) == xla.SAFE
