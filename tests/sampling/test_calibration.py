import pytest

from benchmarks.calibration import MODELS, p_values, ranks


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_ranks_are_uniform(name, float32):
    assert p_values(ranks(name, 200, length=200)).min() > 0.001


@pytest.mark.slow
def test_but_not_if_a_jacobian_is_dropped(float32):
    wrong = ranks("direction and concentration", 200, length=200, is_dropped=True)
    assert p_values(wrong).min() < 0.001
